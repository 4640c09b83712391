"""A normal prior on correlations, truncated to the values that give a positive definite matrix.

To normalise it, counting how often its draws are valid (Chib and Greenberg 1998) fails beyond a few outcomes,
where almost none are. Here each entry is drawn within the interval that the earlier ones leave it, and is
weighted.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._numerics.arrays import namespace
from ordqr_jax._numerics.laws import Normal
from ordqr_jax.distributions import truncated_normal
from ordqr_jax.distributions._arrays import open_uniform
from ordqr_jax.kernels._correlation import Rho, Structure

_MASS_DRAWS = 2**14
_CANDIDATES = 64


def log_valid_mass(structure: Structure, prior: Normal) -> tuple[float, float]:
    """The log of the normal's mass on the valid matrices, and its standard error. It runs in NumPy."""
    if not structure.pairs:
        return 0.0, 0.0
    uniforms = np.random.default_rng(0).uniform(1e-12, 1 - 1e-12, (_MASS_DRAWS, len(structure.pairs)))
    with np.errstate(all="ignore"):
        log_weights = np.asarray(_weighted_draws(structure, prior, uniforms, _truncated_on_host)[1])  # type: ignore[arg-type]
    weights = np.exp(log_weights - log_weights.max())
    return log_weights.max() + np.log(weights.mean()), weights.std() / weights.mean() / math.sqrt(_MASS_DRAWS)


def sample_rho(key: PRNGKeyArray, structure: Structure, prior: Normal) -> Rho:
    """One of several weighted draws: exact for a single correlation, and very nearly so for more."""
    if not structure.pairs:
        return jnp.zeros(0)
    draws_key, choice_key = jax.random.split(key)
    uniforms = open_uniform(draws_key, (_CANDIDATES, len(structure.pairs)), float)
    rho, log_weights = _weighted_draws(
        structure, jax.tree.map(jnp.asarray, prior), uniforms, _truncated_traced
    )
    return rho[jax.random.categorical(choice_key, log_weights)]


def _weighted_draws(
    structure: Structure, prior: Normal, uniforms: Float[Array, "count free"], truncated: Callable
) -> tuple[Float[Array, "count free"], Float[Array, " count"]]:
    """Valid draws and their log weights, whose mean estimates the normal's mass on the valid set."""
    xp, order, back = namespace(uniforms), structure.order, np.argsort(structure.order)
    root = xp.linalg.cholesky(xp.linalg.inv(prior.precision)[np.ix_(order, order)])
    sds = xp.diag(root)[back]
    slopes = xp.tril(-xp.diag(root)[:, None] * xp.linalg.inv(root), -1)[np.ix_(back, back)]
    # An entry near an end of its interval narrows this many later ones, so it is drawn nearer the centre.
    narrowed = xp.asarray((structure.size - 2 - structure.conditioning.sum(axis=1)) * (len(order) > 1))

    def choose(index: Array, centre: Array, radius: Array, rho: Rho) -> tuple[Array, Array]:
        mean, sd = prior.mean[index] + (rho - prior.mean) @ slopes[index], sds[index]
        inward = narrowed[index] / radius**2
        spread = (sd**-2 + inward) ** -0.5
        middle = spread**2 * (mean / sd**2 + inward * centre)
        edges = (centre - radius - middle) / spread, (centre + radius - middle) / spread
        standard, log_mass = truncated(uniforms[:, index], *edges)
        value = middle + spread * standard
        return value, log_mass + xp.log(spread / sd) + (standard**2 - ((value - mean) / sd) ** 2) / 2

    rho, log_weights = structure.walk(choose, uniforms)
    total = log_weights.sum(axis=1)
    return rho, xp.where(xp.isnan(total), -np.inf, total)


def _truncated_traced(uniform: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A standard normal draw within the edges, and the log of the mass between them."""
    return truncated_normal.quantile(uniform, lower, upper), truncated_normal.log_bin_probability(
        lower, upper
    )


def _truncated_on_host(
    uniform: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import log_ndtr, ndtri_exp

    # An interval above 0 is mirrored, since the cdf is precise in the lower tail alone.
    sign = np.where(lower + upper > 0, -1, 1)
    far, near = log_ndtr(np.sort([sign * lower, sign * upper], axis=0))
    share = -np.expm1(far - near)
    return sign * ndtri_exp(near + np.log1p(-uniform * share)), near + np.log(share)
