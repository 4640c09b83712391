"""The multivariate probit's priors: with unit variances a normal on the correlations, else inverse Wishart.

The normal is truncated to the values that give a positive definite matrix. To normalise it, counting how
often its draws are valid (Chib and Greenberg 1998) fails beyond a few outcomes, where almost none are. Here
each entry is drawn within the interval that the earlier ones leave it, and is weighted.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import block_diag

from ordqr_jax._models.base import Scalar
from ordqr_jax._models.prior import Prior, normal_constant, normal_exponent, normal_prior
from ordqr_jax._models.univariate import model as univariate
from ordqr_jax.distributions import truncated_normal
from ordqr_jax.distributions._arrays import open_uniform
from ordqr_jax.kernels import _wishart
from ordqr_jax.kernels._base import Normal
from ordqr_jax.kernels._correlation import Rho, Structure

# Under the default inverse Wishart, each correlation is uniform. Its scale is larger than one outcome's
# default, since a small one would pull the correlations of a small sample towards 1 or -1.
_SIGMA_SHAPE = 1.0
_SIGMA_SCALE_FACTOR = 4.0
_MASS_DRAWS = 2**14
_CANDIDATES = 64


class Values(NamedTuple):
    """Whitened coefficients and delta, each outcome's in turn; the errors' sds; and the correlations."""

    white: Float[Array, " columns"]
    delta: Float[Array, " free"]
    sigma: Float[Array, " outcomes"]
    rho: Rho

    def covariance(self, structure: Structure) -> Float[Array, "outcomes outcomes"]:
        return structure.matrix(self.rho) * jnp.outer(self.sigma, self.sigma)

    @staticmethod
    def of(white: Array, delta: Array, covariance: Array, structure: Structure) -> "Values":
        sigma = jnp.sqrt(jnp.diag(covariance))
        return Values(white, delta, sigma, structure.average(covariance / jnp.outer(sigma, sigma)))


class Priors(NamedTuple):
    beta: Normal
    delta: Normal
    errors: Normal | _wishart.InverseWishart
    # Of all the normal priors together, with its Monte Carlo error.
    log_constant: Scalar
    log_constant_se: Scalar


def build_priors(
    prior: Prior, margins: Sequence[univariate.Problem], structure: Structure, free_variances: bool
) -> Priors:
    """A batch of priors, from the user's and from each outcome's default."""

    def joined(blocks: list[Any]) -> Any:
        batch = max(map(len, blocks))
        return np.stack([block_diag(*(block[i % len(block)] for block in blocks)) for i in range(batch)])

    def default(parts: list[Normal]) -> Normal:
        batch = max(len(part.mean) for part in parts)
        mean: Any = np.hstack([np.broadcast_to(part.mean, (batch, part.mean.shape[1])) for part in parts])
        return Normal(mean, joined([part.precision for part in parts]))

    basis = joined([margin.basis for margin in margins])
    beta = normal_prior(prior, "beta", default([margin.beta_prior for margin in margins]), basis)
    delta = normal_prior(prior, "delta", default([margin.delta_prior for margin in margins]))
    constant = normal_constant(beta) + normal_constant(delta)
    errors: Any
    if free_variances:
        # Each variance is then inverse gamma, with this shape and this scale.
        shape = prior.sigma_shape or _SIGMA_SHAPE
        scales = [
            prior.sigma_scale or _SIGMA_SCALE_FACTOR * margin.sigma_prior.scale[0] for margin in margins
        ]
        errors, se = (np.array([2 * shape + len(margins) - 1]), 2 * np.diag(np.array(scales))[None]), 0.0
        errors = _wishart.InverseWishart(*errors)
    else:
        errors = np.zeros((1, len(structure.pairs))), np.eye(len(structure.pairs))[None]
        errors = normal_prior(prior, "rho", Normal(*errors))
        log_mass, se = log_valid_mass(structure, Normal(errors.mean[0], errors.precision[0]))
        constant = constant + normal_constant(errors) - log_mass
    return Priors(beta, delta, errors, constant, np.array([se]))  # type: ignore[arg-type]


def log_prior(priors: Priors, structure: Structure, values: Values) -> Scalar:
    """The density of the coefficients, of delta, and of either rho or the covariance's entries."""
    total = normal_exponent(values.white, priors.beta) + normal_exponent(values.delta, priors.delta)
    if isinstance(priors.errors, Normal):
        return total + priors.log_constant + normal_exponent(values.rho, priors.errors)
    return total + priors.log_constant + _wishart.log_density(values.covariance(structure), priors.errors)


def sample_prior(key: PRNGKeyArray, priors: Priors, structure: Structure) -> Values:
    beta_key, delta_key, errors_key = jax.random.split(key, 3)
    white, delta = (
        law.mean
        + jnp.linalg.solve(jnp.linalg.cholesky(law.precision).T, jax.random.normal(key, law.mean.shape))
        for key, law in [(beta_key, priors.beta), (delta_key, priors.delta)]
    )
    if isinstance(priors.errors, Normal):
        return Values(
            white, delta, jnp.ones(structure.size), _sample_rho(errors_key, structure, priors.errors)
        )
    return Values.of(white, delta, _wishart.sample(errors_key, priors.errors), structure)


@partial(jax.jit, static_argnums=(0, 3))
def _weighted_draws(
    structure: Structure, prior: Normal, key: PRNGKeyArray, count: int
) -> tuple[Float[Array, "count free"], Float[Array, " count"]]:
    """Valid draws and their log weights. The mean weight estimates the normal's mass on the valid set."""
    order, back = structure.order, np.argsort(structure.order)
    root = jnp.linalg.cholesky(jnp.linalg.inv(prior.precision)[np.ix_(order, order)])
    sds = jnp.diag(root)[back]
    slopes = jnp.tril(-jnp.diag(root)[:, None] * jnp.linalg.inv(root), -1)[np.ix_(back, back)]
    # An entry near an end of its interval narrows this many later ones, so it is drawn nearer the centre.
    narrowed = (structure.size - 2 - structure.conditioning.sum(axis=1)) * (len(order) > 1)

    def draw(uniforms: Rho) -> tuple[Rho, Array]:
        def choose(index: Array, centre: Array, radius: Array, rho: Rho) -> tuple[Array, Array]:
            mean, sd = prior.mean[index] + slopes[index] @ (rho - prior.mean), sds[index]
            inward = jnp.asarray(narrowed)[index] / radius**2
            spread = jax.lax.rsqrt(sd**-2 + inward)
            middle = spread**2 * (mean / sd**2 + inward * centre)
            edges = (centre - radius - middle) / spread, (centre + radius - middle) / spread
            value = middle + spread * truncated_normal.quantile(uniforms[index], *edges)
            log_ratio = norm.logpdf(value, mean, sd) - norm.logpdf(value, middle, spread)
            return value, log_ratio + truncated_normal.log_bin_probability(*edges)

        rho, log_weights = structure.walk(choose, float)
        return rho, jnp.nan_to_num(log_weights.sum(), nan=-jnp.inf)

    return jax.lax.map(draw, open_uniform(key, (count, len(order)), float), batch_size=min(count, 1024))


def log_valid_mass(structure: Structure, prior: Normal) -> tuple[float, float]:
    """The log of the prior's normalising constant, and its standard error."""
    if not structure.pairs:
        return 0.0, 0.0
    with jax.enable_x64(True):
        key = jax.random.key(0, impl="philox4x32")
        log_weights = np.asarray(_weighted_draws(structure, prior, key, _MASS_DRAWS)[1])
    weights = np.exp(log_weights - log_weights.max())
    return log_weights.max() + np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(_MASS_DRAWS)


def _sample_rho(key: PRNGKeyArray, structure: Structure, prior: Normal) -> Rho:
    """One of several weighted draws: exact for a single correlation, and very nearly so for more."""
    if not structure.pairs:
        return jnp.zeros(0)
    draws_key, choice_key = jax.random.split(key)
    rho, log_weights = _weighted_draws(structure, prior, draws_key, _CANDIDATES)
    return rho[jax.random.categorical(choice_key, log_weights)]
