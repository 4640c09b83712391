"""Student's t law."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._likelihood.links.symmetric import ByTails
from ordqr_jax._numerics.arrays import namespace, with_derivative
from ordqr_jax._numerics.normal import normal_quantile, polynomial

if TYPE_CHECKING:
    from jaxtyping import Array

_PIVOT = 4.0


@dataclass(frozen=True)
class Student(ByTails):
    """Its depth is `df / 2 * log(1 + x ** 2 / df)`."""

    cost: ClassVar[float] = 24.0

    df: float

    def spread(self, quantile: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr, stdtrit

        # The sd may be infinite. This interval holds as much as one sd of a normal does.
        return np.full_like(quantile, stdtrit(self.df, ndtr(1.0)))

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        xp, normal = namespace(probability), normal_quantile(probability)
        return xp.sign(normal) * xp.sqrt(self.df * xp.expm1(normal**2 / self.df))

    def deepening(self, start: Array | float, distance: Array) -> Array:
        ratio = distance * (2 * start + distance) / (self.df + start**2)
        return self.df / 2 * namespace(ratio).log1p(ratio)

    def scaled_tail(self, x: Array) -> Array:
        return _tail(self, x)

    def scaled_density(self, x: Array) -> Array:
        from scipy.special import poch

        return float(poch(self.df / 2, 0.5) / math.sqrt(math.pi)) / namespace(x).sqrt(self.df + x * x)


def _tail_derivative(law: Student, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), value = primals, _tail(law, *primals)
    return value, tangents[0] * (value * law.df * x / (law.df + x * x) - law.scaled_density(x))


@with_derivative(_tail_derivative, nondiff_argnums=(0,))
def _tail(law: Student, x: Array) -> Array:
    """The scaled tail as one polynomial, which costs a small part of an incomplete beta function.

    It is smooth in `r = x / sqrt(1 + x ** 2 / df)`, from 0 to `sqrt(df)`. `r / (r + _PIVOT)` evens it out.
    """
    root = math.sqrt(law.df)
    r = root * x / namespace(x).sqrt(law.df + x * x)
    inverse = 1 / (r + _PIVOT)
    s = 2 * (1 + _PIVOT / root) * r * inverse - 1
    return inverse * polynomial(_coefficients(law.df, 22 if x.dtype == np.float64 else 9), s)


@functools.cache
def _coefficients(df: float, degree: int) -> list[float]:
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
