"""The value that each parameter estimates under a design, where there is one.

A fit at quantile p estimates the latent variable's p-th conditional quantile. Unless the errors are the
model's own, the data leave its scale open, and for a model without a quantile perhaps its location too. So
the model is asked for its true values under two choices of whatever is open, and only those that agree are
kept. In a panel the values are those within a group, and in a survey those of the population.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._models.base import Model, Truth
from ordqr_jax._runtime.forks import jax_in_float64
from ordqr_jax._study.dependence import INTERCEPT
from ordqr_jax._study.design import Simulated
from ordqr_jax._study.terms import covariates_of, model_columns

if TYPE_CHECKING:
    from jaxtyping import Float

# An arbitrary other choice of scale, and a quantile other than the median.
_OTHER_SCALE, _OTHER_QUANTILE = 1.7, 0.3
_CHECKED_ROWS = 64
# At zero, these parameters make the flexible error law normal.
_SHAPES = ("skew", "tail")


def scale_free(model: Model, parameters: np.ndarray, quantile: float | None) -> np.ndarray:
    """The coefficients over the span of the cut-points, along the last axis."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(model.comparable(parameters, np.nan if quantile is None else quantile)[1])


def true_values(
    design: Simulated, model: Model, quantile: float | None
) -> tuple[Float[np.ndarray, " parameters"], Float[np.ndarray, " coefficients"]]:
    """Those of the parameters and of the scale-free coefficients. NaN where there is none."""
    fitted, scale = quantile or 0.5, design.error.model_scale
    choices = [_truth(design, model, fitted, scale)]
    scales, shapes = _log_scales(design, model), {name: 0.0 for name in _SHAPES if name in model.blocks}
    # An effect that does not vary has no correlations, and any would do for the check.
    unneeded = dict.fromkeys(model.blocks.get("cor", ()), 0.0)
    trial = _listed(model, unneeded | model.true_values(choices[0]) | scales | shapes)
    if not _is_exact(design, model, quantile, trial):
        shapes = {}
        choices.append(_truth(design, model, fitted, scale * _OTHER_SCALE))
        if quantile is None and not design.error.symmetric:
            choices.append(_truth(design, model, _OTHER_QUANTILE, scale))
    # Wrong fixed cut-points bias the raw coefficients, and leave the scale-free slopes alone.
    restated = np.array([_listed(model, model.true_values(model.restated(truth))) for truth in choices])
    raw = np.array([_listed(model, model.true_values(truth) | scales | shapes) for truth in choices])
    return _agreed(raw), _agreed(scale_free(model, restated, quantile))


def _agreed(choices: np.ndarray) -> np.ndarray:
    same = np.isclose(choices, choices[0], rtol=1e-9, atol=1e-13).all(axis=0)
    return np.where(same & np.isfinite(choices[0]), choices[0], np.nan)


def _quantile_line(design: Simulated, quantile: float) -> tuple[np.ndarray, np.ndarray]:
    """Each outcome's intercept and slopes in the latent variable's conditional quantile."""
    # A model's quantile is rounded and the design's is not, yet a slope of zero must stay exactly zero.
    own = math.isclose(quantile, design.error.quantile, abs_tol=1e-10)
    error = 0.0 if own else design.error.inverse_cdf(quantile)
    slopes = np.array(design.coefficients) + error * design.spread_slopes
    return np.broadcast_to(np.array(design.intercept) + error, len(slopes)), slopes


def latent_slopes(design: Simulated, quantile: float | None) -> dict[str, float]:
    """The first outcome's slopes in the design's own units, whether or not an estimator aims at them."""
    slopes = _quantile_line(design, quantile or 0.5)[1][0]
    return dict(zip(design.layout.columns[0], slopes.tolist(), strict=True))


def _truth(design: Simulated, model: Model, quantile: float, scale: float) -> Truth:
    intercepts, slopes = _quantile_line(design, quantile)
    if INTERCEPT in model.layout.columns[0]:
        coefficients, cutpoints = np.column_stack([intercepts, slopes]), design.edges
    else:
        coefficients, cutpoints = slopes, tuple(map(np.subtract, design.edges, intercepts))
    effects = [effect for group in model.layout.groups for effect in group.effects]
    covariance = (
        design.groups.covariance(design.layout.columns[0], effects) if design.groups and effects else None
    )
    return Truth(tuple(coefficients), cutpoints, scale, design.correlations()[1], covariance)


def _log_scales(design: Simulated, model: Model) -> dict[str, float]:
    """The scale equation's true values. A design's spread is linear, and a model's is exponential.

    They agree on a covariate that leaves the spread alone, and on a 0/1 covariate that alone moves it.
    """
    slopes, covariates, found = design.spread_slopes, covariates_of(model.layout), {}
    for name, column in zip(model.blocks.get("scale", ()), model.layout.scale_columns, strict=True):
        place = covariates.index(column)
        alone = design.laws[place].law == "bernoulli" and np.count_nonzero(slopes) == 1
        if slopes[place] == 0 or (alone and slopes[place] > -1):
            found[name] = math.log1p(slopes[place])
    return found


def _listed(model: Model, values: dict[str, float]) -> np.ndarray:
    return np.array([values.get(name, np.nan) for name in model.names])


@lru_cache(maxsize=16)
def _compiled_cumulative(model: Model) -> Any:
    import jax

    return jax.jit(model.cumulative, static_argnums=3)


def _cumulative(model: Model, values: np.ndarray, quantile: float | None, x: np.ndarray, outcome: int) -> Any:
    arguments: Any = (values, np.array(quantile, float), x, outcome)
    if model.on_host:
        return model.cumulative(*arguments)
    with jax_in_float64():
        return np.asarray(_compiled_cumulative(model)(*arguments))


def _is_exact(design: Simulated, model: Model, quantile: float | None, values: np.ndarray) -> bool:
    """Whether the model at `values` gives each level the very probability that the design gives it."""
    if not np.isfinite(values).all() or "predictions" in model.undefined:
        return False
    plain = design.model_copy(update={"rows": _CHECKED_ROWS, "groups": None, "survey": None})
    x = plain.draw(0, np.arange(1)).x[0]
    columns = model_columns(model.layout, x[None], np.ones((1, len(x))))[0]
    # With zeros in the effects' columns, the probabilities are those within a group.
    columns[:, len(model.layout.columns[0]) + len(model.layout.scale_columns) :] = 0
    for outcome, edges in enumerate(design.edges):
        below = _cumulative(model, values, quantile, columns, outcome)
        errors = (edges[:, None] - design.predictor(x)[:, outcome]) / design.spread(x)[:, 0]
        # The design's cdf at `errors` must be within 1e-6 of `below`, and only its inverse is at hand.
        with np.errstate(divide="ignore"):
            low, high = (design.error.inverse_cdf(np.clip(below + step, 0, 1)) for step in (-1e-6, 1e-6))
        if not np.all(((low <= errors) | (below < 1e-6)) & ((errors <= high) | (below > 1 - 1e-6))):
            return False
    return True
