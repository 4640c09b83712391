"""The numbers of a posterior with one outcome: whitened rows, and priors in the same coordinates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._likelihood.ordinal import Likelihood
from ordqr_jax._likelihood.rows import Rows
from ordqr_jax._models.base import Data
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.extras import Extras, prepare_extras
from ordqr_jax._models.univariate.prior import main_priors
from ordqr_jax._models.whitening import whiten
from ordqr_jax._numerics.cutpoints import Anchor
from ordqr_jax._numerics.laws import (
    InverseGamma,
    Normal,
    normal_constant,
)

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from ordqr_jax._models.base import Scalar


class Problem(NamedTuple):
    rows: Rows
    # Whitened rows in the data's order, for Gibbs samplers; otherwise None.
    x: Float[Array, "rows columns"] | None
    y: Int[Array, " rows"] | None
    quantile: Scalar
    basis: Float[Array, "columns columns"]
    inverse_basis: Float[Array, "columns columns"]
    constant: Float[Array, " columns"]
    # The first fixed cut-point, if an intercept can absorb it; otherwise 0.
    shift: Scalar
    counts: Float[Array, " levels"]
    # On the whitened coefficients, in units of sigma and the frame if the model has a `scaled_prior`.
    beta_prior: Normal
    delta_prior: Normal
    sigma_prior: InverseGamma
    extras: Extras
    # Of all the normal priors together.
    log_prior_constant: Scalar
    # 1 for each of the priors on beta, delta and sigma that is a default.
    is_default: Float[Array, " 3"]
    # The rows' distinct nominal columns, at which no two cut-points may cross.
    corners: Float[Array, "corners nominal_columns"] | None = None
    # A penalised model's `Shrinkage`. Its `beta_prior` is diagonal, and only the intercept's entry is used.
    shrinkage: Any = None


def build_problem(
    likelihood: Likelihood,
    anchor: Anchor,
    fixed: tuple[float, float] | None,
    data: Data,
    quantiles: np.ndarray,
    prior: Prior,
    dtype: type,
    latent: bool,
) -> Problem:
    """As `Model.problem`, for a model with this likelihood and these fixed cut-points."""
    link, n_levels = likelihood.link, likelihood.n_levels
    white, y = whiten(data.x[0][..., : likelihood.n_columns], data.weights), data.y[..., 0]
    shift = white.has_constant * (fixed[0] if fixed else 0.0)
    spread, power = link.spread(quantiles), link.prior_power
    beta_prior, delta_prior, sigma_prior = main_priors(
        prior, white, shift, spread, n_levels, anchor, fixed, power
    )
    more, extras = prepare_extras(likelihood, data.x[0], white.x, data.weights, prior, spread)
    x: np.ndarray = np.concatenate([white.x, *more], axis=-1, dtype=dtype)
    stated = prior.beta_cov, prior.delta_cov, prior.sigma_shape or prior.sigma_scale
    leaves: Any = {
        "rows": likelihood.arrange(x, y, data.weights, dtype),
        "x": x if latent else None,
        "y": y.astype(np.int32) if latent else None,
        "quantile": quantiles,
        "basis": white.basis,
        "inverse_basis": white.inverse_basis,
        "constant": white.constant,
        "shift": shift,
        "counts": np.stack([(data.weights * (y == j)).sum(axis=1) for j in range(n_levels)], axis=1),
        "beta_prior": beta_prior,
        "delta_prior": delta_prior,
        "sigma_prior": sigma_prior,
        "extras": extras,
        "log_prior_constant": sum(map(normal_constant, (beta_prior, delta_prior, extras.prior))),
        "is_default": np.array([[value is None for value in stated]], float),
        "corners": _corners(more[-1]) if likelihood.n_nominal else None,
    }
    return Problem(**leaves)


def _corners(columns: Float[np.ndarray, "sets rows nominal_columns"]) -> np.ndarray:
    """Rows that include every corner of the rows' convex hull, where any linear function is greatest."""
    if columns.shape[-1] == 1:
        return np.stack([columns.min(axis=1), columns.max(axis=1)], axis=1)
    if len(columns) > 1:
        return columns
    distinct = np.unique(columns[0].round(12), axis=0)
    if len(distinct) > 64 and distinct.shape[1] <= 6:
        from scipy.spatial import ConvexHull

        distinct = distinct[ConvexHull(distinct, qhull_options="QJ").vertices]
    return distinct[None]
