"""A fit's draws under another identification of the same model."""

import numpy as np
import pandas as pd

from ordqr_jax._errors import InputError
from ordqr_jax._models import build_model, parse_spec
from ordqr_jax._models.base import Spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._numerics.cutpoints import to_delta
from ordqr_jax._results.fit import Fit


def convert(fit: Fit, model: Spec) -> pd.DataFrame:
    """The draws of `fit` as parameters of `model`, which may differ only in the cut-points that it fixes.

    There is a column for each parameter, and a row for each chain and draw (and quantile level, if there are
    several). Each draw's latent scale is shifted and stretched, which changes no probability. The posterior
    is still that of the fit's own prior.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"convert takes a fit first, not a {type(fit).__name__}. Call convert(fit, model).")
    posterior, spec = fit._posterior, parse_spec(model)
    source = posterior.model
    if posterior.design.groups:
        raise InputError("A fit with group terms cannot be converted. Fit the other model instead.")
    if not isinstance(source, Univariate) or posterior.prior.penalty:
        raise InputError("Only a probit, logit, Student-t or unpenalised quantile fit can be converted.")
    free = {"fixed_cutpoints", "anchor"}
    if spec.model_dump(exclude=free) != posterior.spec.model_dump(exclude=free):
        raise InputError(
            f"The fit is of {posterior.spec!r}, and {spec!r} is another model. "
            "Change only fixed_cutpoints and anchor, or fit that model."
        )
    target = build_model(spec, source.layout, Prior())
    assert isinstance(target, Univariate)
    problem, draws = posterior.batch.problem, posterior.run.draws
    # The coefficients that add 1 to every row's predictor, if there are any.
    constant = problem.basis[0] @ problem.constant[0]
    has_intercept = np.allclose(posterior.design.outcomes[0].x @ constant, 1)
    if not has_intercept and target != source and (_first(source) or _first(target)):
        raise InputError(
            "Without an intercept, the first cut-point must be 0 in both models, or else stretching the "
            "latent scale changes the probabilities. Fit with an intercept."
        )
    values = _rescaled(source, target, draws.reshape(-1, draws.shape[-1]), constant)
    index = pd.MultiIndex.from_product(
        [posterior.quantiles, *map(range, draws.shape[1:3])], names=["quantile", "chain", "draw"]
    )
    return pd.DataFrame(values, index if len(draws) > 1 else index.droplevel("quantile"), list(target.names))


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
