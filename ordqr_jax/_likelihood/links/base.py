"""Error laws of the latent variable, each in standard form. `quantile` matters to the first alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ordqr_jax.distributions import asymmetric_laplace
from ordqr_jax.distributions._exponential import LOG2_E, exp2_minus_one


@dataclass(frozen=True)
class Link(ABC):
    """All methods are elementwise. An edge may be infinite."""

    # The inverse gamma prior of a free scale is on `sigma ** prior_power`.
    prior_power: ClassVar[int] = 2

    @abstractmethod
    def spread(self, quantile: np.ndarray) -> np.ndarray:
        """The law's standard deviation, or its like, which scales the default priors."""

    @abstractmethod
    def cdf(self, x: Array, quantile: Array) -> Array: ...

    @abstractmethod
    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        """Good enough to start the search for the mode."""

    @abstractmethod
    def bin_terms(self, mean: Array, lower: Array, upper: Array, quantile: Array) -> tuple[Array, Array]:
        """The bin's probability as `exp(exponent) * factor`, where the factor is not tiny in the tails.

        Logarithms are the dearest step, and the factors of several rows can share one.
        """

    def log_bin_probability(self, mean: Array, lower: Array, upper: Array, quantile: Array) -> Array:
        exponent, factor = self.bin_terms(mean, lower, upper, quantile)
        return exponent + jnp.log(factor)


@dataclass(frozen=True)
class AsymmetricLaplace(Link):
    prior_power: ClassVar[int] = 1

    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.hypot(1 / quantile, 1 / (1 - quantile))

    def cdf(self, x: Array, quantile: Array) -> Array:
        p = quantile
        tail = jnp.exp(x * jnp.where(x < 0, 1 - p, -p))
        # At 0 this is exactly p, on which a predicted quantile's level turns.
        return jnp.where(x <= 0, p * tail, 1 - (1 - p) * tail)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        return asymmetric_laplace.quantile(probability, quantile)

    def bin_terms(self, mean: Array, lower: Array, upper: Array, quantile: Array) -> tuple[Array, Array]:
        return _laplace_terms(mean, lower, upper, quantile)[:2]

    def log_bin_probability(self, mean: Array, lower: Array, upper: Array, quantile: Array) -> Array:
        return _laplace_log_probability(mean, lower, upper, quantile)


def _laplace_terms(
    mean: Array, lower: Array, upper: Array, quantile: Array
) -> tuple[Array, Array, Array, Array]:
    """The exponent and the factor, then the density at each edge in units of `exp(exponent)`."""
    p, q = quantile.astype(mean.dtype), (1 - quantile).astype(mean.dtype)
    nearest = jnp.where(mean < lower, lower, jnp.where(mean > upper, upper, mean))
    outside = nearest - mean
    below = exp2_minus_one(q * LOG2_E * (lower - nearest))
    above = exp2_minus_one(p * LOG2_E * (nearest - upper))
    exponent = outside * jnp.where(outside < 0, q, -p)
    return exponent, -p * below - q * above, p * q * (below + 1), p * q * (above + 1)


@jax.custom_jvp
def _laplace_log_probability(mean: Array, lower: Array, upper: Array, quantile: Array) -> Array:
    exponent, factor, *_ = _laplace_terms(mean, lower, upper, quantile)
    return exponent + jnp.log(factor)


@_laplace_log_probability.defjvp
def _laplace_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Written out, the derivative has no selections. The quantile level counts as a constant.
    exponent, factor, at_lower, at_upper = _laplace_terms(*primals)
    d_mean, d_lower, d_upper, _ = tangents
    tangent = at_upper / factor * (d_upper - d_mean) - at_lower / factor * (d_lower - d_mean)
    return exponent + jnp.log(factor), tangent
