"""Error laws of the latent variable, each in standard form. `quantile` matters to the first alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ordqr_jax.distributions import asymmetric_laplace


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
        return jnp.where(x < 0, p * tail, 1 - (1 - p) * tail)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        return asymmetric_laplace.quantile(probability, quantile)

    def bin_terms(self, mean: Array, lower: Array, upper: Array, quantile: Array) -> tuple[Array, Array]:
        p, q = quantile.astype(mean.dtype), (1 - quantile).astype(mean.dtype)
        nearest = jnp.where(mean < lower, lower, jnp.where(mean > upper, upper, mean))
        outside = nearest - mean
        factor = -p * expm1_of_negative(q * (lower - nearest)) - q * expm1_of_negative(p * (nearest - upper))
        return outside * jnp.where(outside < 0, q, -p), factor


@jax.custom_jvp
def expm1_of_negative(x: Array) -> Array:
    """`exp(x) - 1` for x <= 0, to full relative precision. In float32 it costs half of XLA's `expm1`."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x)
    twos = jnp.where(x < -80, -80, x) * float(np.log2(np.e))
    whole = jnp.round(twos)
    rest = (twos - whole) * float(np.log(2))
    # Taylor's series: with |rest| < 0.35, the first term left out is below float32's precision.
    series = jnp.ones_like(rest) / 5040
    for coefficient in (1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1):
        series = series * rest + coefficient
    power = jax.lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)
    return power * (series * rest) + (power - 1)


@expm1_of_negative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = expm1_of_negative(*primals)
    return value, (value + 1) * tangents[0]
