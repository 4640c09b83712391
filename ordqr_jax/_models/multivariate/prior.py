"""The multivariate probit's priors.

With unit variances the correlations are normal, truncated to positive definite matrices. With free variances
they are the same by default, and each variance has its margin's prior. A stated prior is inverse Wishart.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._models.base import Scalar
from ordqr_jax._models.multivariate.truncation import log_valid_mass, sample_rho
from ordqr_jax._models.prior import Prior, normal_prior
from ordqr_jax._models.univariate import problem as univariate
from ordqr_jax._numerics.arrays import block_diagonal, join, namespace
from ordqr_jax._numerics.laws import (
    InverseGamma,
    Normal,
    log_inverse_gamma_density,
    normal_constant,
    normal_exponent,
)
from ordqr_jax.kernels import _wishart
from ordqr_jax.kernels._correlation import Rho, Structure
from ordqr_jax.kernels._covariance_step import VariancesAndCorrelations
from ordqr_jax.kernels._wishart import InverseWishart

ErrorsPrior = Normal | InverseWishart | VariancesAndCorrelations

# What an inverse Wishart takes where the user leaves it open. At this shape each correlation is uniform.
# Its scale exceeds one outcome's default, as a small one pulls a small sample's correlations towards 1 or -1.
_SIGMA_SHAPE = 1.0
_SIGMA_SCALE_FACTOR = 4.0


class Values(NamedTuple):
    """Whitened coefficients and delta, each outcome's in turn; the errors' sds; and the correlations."""

    white: Float[Array, " columns"]
    delta: Float[Array, " free"]
    sigma: Float[Array, " outcomes"]
    rho: Rho

    def covariance(self, structure: Structure) -> Float[Array, "outcomes outcomes"]:
        return structure.matrix(self.rho) * self.sigma[:, None] * self.sigma

    @staticmethod
    def of(white: Array, delta: Array, covariance: Array, structure: Structure) -> "Values":
        sigma = jnp.sqrt(jnp.diag(covariance))
        return Values(white, delta, sigma, structure.average(covariance / jnp.outer(sigma, sigma)))


class Priors(NamedTuple):
    beta: Normal
    delta: Normal
    errors: ErrorsPrior
    # What the log densities here leave out, with its Monte Carlo error.
    log_constant: Scalar
    log_constant_se: Scalar
    # 1 for each of the three priors that is a default.
    is_default: Float[Array, " 3"]


def build_priors(
    prior: Prior,
    margins: Sequence[univariate.Problem],
    basis: np.ndarray,
    structure: Structure,
    free_variances: bool,
) -> Priors:
    """A batch of priors, from the user's and from each outcome's default."""

    def default(parts: list[Normal]) -> Normal:
        return Normal(
            join(*(part.mean for part in parts)), block_diagonal([part.precision for part in parts])
        )

    beta = normal_prior(prior, "beta", default([margin.beta_prior for margin in margins]), basis)
    delta = normal_prior(prior, "delta", default([margin.delta_prior for margin in margins]))
    variance: Any = InverseGamma(*np.stack([margin.sigma_prior for margin in margins], axis=-1))
    states_sigma = bool(prior.sigma_shape or prior.sigma_scale)
    errors: Any
    if free_variances and (states_sigma or prior.defaults == 1):
        errors, constant, se = *_inverse_wishart(prior, variance.scale[0]), 0.0
    else:
        standard: Any = np.zeros((1, len(structure.pairs))), np.eye(len(structure.pairs))[None]
        rho = normal_prior(prior, "rho", Normal(*standard))
        log_mass, se = log_valid_mass(structure, Normal(rho.mean[0], rho.precision[0]))
        errors, constant = (
            VariancesAndCorrelations(variance, rho) if free_variances else rho,
            normal_constant(rho) - log_mass,
        )
    leaves: Any = {
        "log_constant": constant + normal_constant(beta) + normal_constant(delta),
        "log_constant_se": np.array([se]),
        "is_default": np.array(
            [[prior.beta_cov is None, prior.delta_cov is None, prior.rho_cov is None and not states_sigma]],
            float,
        ),
    }
    return Priors(beta=beta, delta=delta, errors=errors, **leaves)


def _inverse_wishart(prior: Prior, default_scales: np.ndarray) -> tuple[InverseWishart, float]:
    """The one under which each variance has the prior's shape and scale, and its log normalising constant."""
    size = len(default_scales)
    df = 2 * (prior.sigma_shape or _SIGMA_SHAPE) + size - 1
    scales = np.full(size, prior.sigma_scale) if prior.sigma_scale else _SIGMA_SCALE_FACTOR * default_scales
    log_gamma = sum(math.lgamma((df - j) / 2) for j in range(size)) + size * (size - 1) / 4 * math.log(
        math.pi
    )
    law: Any = np.array([df]), 2 * np.diag(scales)[None]
    return InverseWishart(*law), df / 2 * np.log(scales).sum() - log_gamma


def log_errors_prior(prior: ErrorsPrior, structure: Structure, values: Values) -> Scalar:
    """The log density of rho and, if it is free, of log sigma, without its part of `Priors.log_constant`."""
    if isinstance(prior, Normal):
        return normal_exponent(values.rho, prior)
    xp = namespace(values.sigma)
    log_sigma, from_squares = xp.log(values.sigma), structure.size * math.log(2)
    if isinstance(prior, VariancesAndCorrelations):
        of_sigma = log_inverse_gamma_density(2 * log_sigma, prior.variance).sum(axis=-1)
        return of_sigma + from_squares + normal_exponent(values.rho, prior.rho)
    correlation = structure.matrix(values.rho)
    spread = (prior.scale * xp.linalg.inv(correlation)).sum(axis=-1) / values.sigma**2
    of_rho = -(prior.df + structure.size + 1) / 2 * xp.linalg.slogdet(correlation)[1]
    return of_rho + from_squares - prior.df * log_sigma.sum(axis=-1) - spread.sum(axis=-1) / 2


def sample_prior(key: PRNGKeyArray, priors: Priors, structure: Structure) -> Values:
    """One draw, whose coefficients are those for sds of 1."""
    beta_key, delta_key, errors_key = jax.random.split(key, 3)
    white, delta = (
        law.mean
        + jnp.linalg.solve(jnp.linalg.cholesky(law.precision).T, jax.random.normal(key, law.mean.shape))
        for key, law in [(beta_key, priors.beta), (delta_key, priors.delta)]
    )
    if isinstance(priors.errors, Normal):
        return Values(
            white, delta, jnp.ones(structure.size), sample_rho(errors_key, structure, priors.errors)
        )
    if isinstance(priors.errors, InverseWishart):
        return Values.of(white, delta, _wishart.sample(errors_key, priors.errors), structure)
    (sigma_key, rho_key), (shape, scale) = jax.random.split(errors_key), priors.errors.variance
    sigma = jnp.sqrt(scale / jax.random.gamma(sigma_key, shape))
    return Values(white, delta, sigma, sample_rho(rho_key, structure, priors.errors.rho))
