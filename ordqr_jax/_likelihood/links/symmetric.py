"""The normal, logistic and Student-t error laws. Each is right, with its derivatives, far into the tails."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtri
from jaxtyping import Array

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax.distributions._arrays import FAR, finite
from ordqr_jax.distributions._normal_tail import PEAK_DENSITY, scaled_tail


@dataclass(frozen=True)
class Logistic(Link):
    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.full_like(quantile, math.pi / math.sqrt(3))

    def cdf(self, x: Array, quantile: Array) -> Array:
        return jax.nn.sigmoid(x)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        return logit(probability)

    def bin_terms(self, mean: Array, lower: Array, upper: Array, quantile: Array) -> tuple[Array, Array]:
        # F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)), in which nothing cancels.
        lower, upper = finite(lower), finite(upper)
        a, b = mean - lower, upper - mean
        exponent = jnp.where(a < 0, a, 0) + jnp.where(b < 0, b, 0)
        first, second = (1 + jnp.exp(jnp.where(edge < 0, edge, -edge)) for edge in (a, b))
        return exponent, -jnp.expm1(lower - upper) / (first * second)


@dataclass(frozen=True)
class _ByTails(Link):
    """A symmetric law whose upper tail is `exp(-depth(x)) * scaled_tail(x)`. Only the first underflows."""

    @abstractmethod
    def _deepening(self, start: Array | float, distance: Array) -> Array:
        """`depth(start + distance) - depth(start)`. The depth is 0 at 0."""

    @abstractmethod
    def _scaled_tail(self, x: Array) -> Array: ...

    @abstractmethod
    def _scaled_density(self, x: Array) -> Array | float:
        """The density over `exp(-depth(x))`."""

    def cdf(self, x: Array, quantile: Array) -> Array:
        distance = finite(jnp.where(x < 0, -x, x))
        tail = jnp.exp(-self._deepening(0.0, distance)) * self._scaled_tail(distance)
        tail = jnp.where(jnp.isinf(x), 0, tail)
        return jnp.where(x < 0, tail, 1 - tail)

    def bin_terms(self, mean: Array, lower: Array, upper: Array, quantile: Array) -> tuple[Array, Array]:
        lower, upper = finite(lower), finite(upper)
        width, below, above = upper - lower, lower - mean, mean - upper
        # Mirror the bin so that its middle is positive, and measure heights against its point nearest to 0.
        near, far = jnp.where(below > above, below, above), -jnp.where(below > above, above, below)
        spans_zero = near < 0
        peak, near = jnp.where(spans_zero, 0, near), jnp.where(spans_zero, -near, near)
        near_height = jnp.exp(-self._deepening(0.0, jnp.where(spans_zero, near, 0)))
        far_height = jnp.exp(-self._deepening(peak, jnp.where(spans_zero, far, width)))
        # A heavy tail has mass even beyond the number that stands in for infinity.
        far_height = jnp.where(width < FAR / 2, far_height, 0)
        near_tail, far_tail = near_height * self._scaled_tail(near), far_height * self._scaled_tail(far)
        inside = jnp.where(spans_zero, 1 - near_tail, near_tail) - far_tail
        # Where that difference has lost a third of its digits, the trapezoid rule is nearer.
        densities = near_height * self._scaled_density(near) + far_height * self._scaled_density(far)
        narrow = inside < 2 * float(jnp.finfo(mean.dtype).eps) ** (1 / 3) * far_tail
        return -self._deepening(0.0, peak), jnp.where(narrow, width * densities / 2, inside)


@dataclass(frozen=True)
class StandardNormal(_ByTails):
    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.ones_like(quantile)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        return ndtri(probability)

    def _deepening(self, start: Array | float, distance: Array) -> Array:
        return distance * (start + distance / 2)

    def _scaled_tail(self, x: Array) -> Array:
        return scaled_tail(x)

    def _scaled_density(self, x: Array) -> float:
        return PEAK_DENSITY


@dataclass(frozen=True)
class Student(_ByTails):
    """Its depth is `df / 2 * log(1 + x ** 2 / df)`."""

    df: float

    def spread(self, quantile: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr, stdtrit

        # The sd may be infinite. This interval holds as much as one sd of a normal does.
        return np.full_like(quantile, stdtrit(self.df, ndtr(1.0)))

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        normal = ndtri(probability)
        return jnp.sign(normal) * jnp.sqrt(self.df * jnp.expm1(normal**2 / self.df))

    def _deepening(self, start: Array | float, distance: Array) -> Array:
        return self.df / 2 * jnp.log1p(distance * (2 * start + distance) / (self.df + start**2))

    def _scaled_tail(self, x: Array) -> Array:
        return _student_tail(self, x)

    def _scaled_density(self, x: Array) -> Array:
        from scipy.special import poch

        return float(poch(self.df / 2, 0.5) / math.sqrt(math.pi)) * jax.lax.rsqrt(self.df + x * x)


_PIVOT = 4.0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _student_tail(law: Student, x: Array) -> Array:
    """The scaled tail as one polynomial, which costs a small part of an incomplete beta function.

    It is smooth in `r = x / sqrt(1 + x ** 2 / df)`, from 0 to `sqrt(df)`. `r / (r + _PIVOT)` evens it out.
    """
    root = math.sqrt(law.df)
    r = root * x * jax.lax.rsqrt(law.df + x * x)
    inverse = 1 / (r + _PIVOT)
    s = 2 * (1 + _PIVOT / root) * r * inverse - 1
    coefficients: Any = _student_coefficients(law.df, 22 if x.dtype == jnp.float64 else 9)
    return inverse * functools.reduce(lambda total, coefficient: total * s + coefficient, coefficients)


@_student_tail.defjvp
def _(law: Student, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), value = primals, _student_tail(law, *primals)
    return value, tangents[0] * (value * law.df * x / (law.df + x * x) - law._scaled_density(x))


@functools.cache
def _student_coefficients(df: float, degree: int) -> list[float]:
    """From the highest power down."""
    # The scaled tail is proportional to the integral over u > 0 of exp(-u) / sqrt(1 - w exp(-2 u / df)),
    # where w = 1 - r ** 2 / df. In log(u), the trapezoid rule finds it to rounding error, whatever df is.
    u = np.exp(np.arange(-80, 4, 0.125))[:, None]

    def integral(r: np.ndarray) -> np.ndarray:
        return np.sum(u * np.exp(-u) / np.sqrt(r**2 / df * np.exp(-2 * u / df) - np.expm1(-2 * u / df)), 0)

    def curve(s: np.ndarray) -> np.ndarray:
        share = (s + 1) / (2 * (1 + _PIVOT / math.sqrt(df)))
        r = _PIVOT * share / (1 - share)
        return (r + _PIVOT) * integral(r) / (2 * integral(np.zeros(1)))

    chebyshev: Any = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(curve, degree))[::-1].tolist()
