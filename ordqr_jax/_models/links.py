"""Error laws of the latent variable, each in standard form. `quantile` matters to the first alone."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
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
        # At 0 this is exactly p, on which a predicted quantile's level turns.
        return jnp.where(x <= 0, p * tail, 1 - (1 - p) * tail)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        return asymmetric_laplace.quantile(probability, quantile)

    def bin_terms(self, mean: Array, lower: Array, upper: Array, quantile: Array) -> tuple[Array, Array]:
        p, q = quantile.astype(mean.dtype), (1 - quantile).astype(mean.dtype)
        nearest = jnp.where(mean < lower, lower, jnp.where(mean > upper, upper, mean))
        outside = nearest - mean
        below = _exp2_minus_one(q * _LOG2_E * (lower - nearest))
        above = _exp2_minus_one(p * _LOG2_E * (nearest - upper))
        return outside * jnp.where(outside < 0, q, -p), -p * below - q * above


_LOG2_E = math.log2(math.e)
# (2 ** x - 1) / x for |x| <= 1/2, to within 1e-8, from the highest power down.
_SERIES = np.polynomial.Chebyshev.interpolate(lambda x: np.expm1(x / _LOG2_E) / x, 5, [-0.5, 0.5])
_COEFFICIENTS = _SERIES.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
# Adding this to a float32 rounds it to a whole number, and leaves that number plus 127 in the lowest bits.
_ROUNDER = np.float32(1.5 * 2**23 + 127)


@jax.custom_jvp
def _exp2_minus_one(x: Array) -> Array:
    """`2 ** x - 1` for x <= 0, to full relative precision. In float32 it is far cheaper than XLA's expm1."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x / _LOG2_E)
    x = jnp.where(x < -100, -100, x)
    bits = jax.lax.bitcast_convert_type(x + _ROUNDER, jnp.int32)
    rest = x - (bits - _ROUNDER.view(np.int32)).astype(jnp.float32)
    series = reduce(lambda total, coefficient: total * rest + coefficient, _COEFFICIENTS)
    power = jax.lax.bitcast_convert_type(bits << 23, jnp.float32)
    return power * (series * rest) + (power - 1)


@_exp2_minus_one.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _exp2_minus_one(*primals)
    return value, (value + 1) * (1 / _LOG2_E) * tangents[0]
