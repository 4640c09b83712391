"""The same model's parameters with other cut-points fixed, by shifting and stretching the latent scale."""

import numpy as np

from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Model
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax._numerics.cutpoints import to_delta


def convertible(model: Model) -> Univariate:
    """The model, or an `InputError` if it has no other identification."""
    if not isinstance(model, Univariate) or "lambda" in model.blocks:
        raise InputError(
            "Only a probit, logit, Student-t, cloglog or unpenalised quantile fit can be converted."
        )
    return model


def converted(
    source: Univariate, target: Univariate, problem: Problem, x: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Draws of the source's parameters as the target's. `problem` is the source's, and `x` holds its rows."""
    # The coefficients that add 1 to every row's predictor, if there are any.
    constant = np.asarray(problem.basis @ problem.constant)
    has_intercept = np.allclose(x[:, : source.n_columns] @ constant, 1)
    if not has_intercept and target != source and (_first(source) or _first(target)):
        raise InputError(
            "Without an intercept, the first cut-point must be 0 in both models, or else stretching the "
            "latent scale changes the probabilities. Fit with an intercept."
        )
    return _rescaled(source, target, draws, constant)


def _first(model: Univariate) -> float:
    return model.fixed[0] if model.fixed else 0.0


def _rescaled(source: Univariate, target: Univariate, draws: np.ndarray, constant: np.ndarray) -> np.ndarray:
    blocks = source.split(draws)
    sigma = blocks["sigma"] if source.fixed else np.ones((len(draws), 1))
    heights = source.cutpoints(blocks["delta"]) - _first(source)
    stretch = 1 / sigma
    if target.fixed:
        stretch = np.diff(target.fixed) / heights[:, [1 if target.anchor == "first_second" else -1]]
    delta = to_delta(stretch * heights, target.anchor)
    beta = stretch * blocks["beta"] + (_first(target) - stretch * _first(source)) * constant
    cutpoints = _first(target) + stretch * heights[:, target.free_cutpoints]
    extras = [blocks[name] for name in source.extra_blocks]
    return np.hstack([beta, delta, *[stretch * sigma] * bool(target.fixed), cutpoints, *extras])
