"""The standard normal's upper tail `Q(x)` for `x >= 0` as one polynomial, and its quantiles.

Library routines switch between several approximations, and vectorised code pays for all of them.
The polynomial interpolates the tail on a variable that maps the half line to [-1, 1].
"""

import functools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from ordqr_jax._numerics.arrays import namespace, with_derivative

PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)
# The x that maps to 0.
_PIVOT = 4.0
# Below this many values, the standard library is quicker than importing SciPy.
_FEW = 100_000


def _tail_derivative(primals: tuple, tangents: tuple) -> tuple:
    value = scaled_tail(*primals)
    return value, tangents[0] * (primals[0] * value - PEAK_DENSITY)


@with_derivative(_tail_derivative)
def scaled_tail(x: Any) -> Any:
    """`Q(x) exp(x ** 2 / 2)`, which does not underflow."""
    inverse = 1 / (x + _PIVOT)
    degree = 22 if x.dtype == np.float64 else 9
    return inverse * polynomial(interpolated(_tail_curve, degree), 1 - 2 * _PIVOT * inverse)


def _tail_curve(s: np.ndarray) -> np.ndarray:
    x = _PIVOT * (1 + s) / (1 - s)
    # Laplace's continued fraction takes over before `erfc` underflows.
    fraction = functools.reduce(lambda rest, k: x + k / rest, range(200, 0, -1), x)
    near = [math.erfc(value / math.sqrt(2)) * math.exp(value**2 / 2) / 2 for value in np.minimum(x, 3)]
    return (x + _PIVOT) * np.where(x < 3, near, PEAK_DENSITY / fraction)


@functools.cache
def interpolated(curve: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """The polynomial through a curve at Chebyshev's points in [-1, 1], from the highest power down."""
    chebyshev: Any = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(curve, degree))[::-1].tolist()


def polynomial(coefficients: Sequence[float], s: Any) -> Any:
    """Horner's rule, which in NumPy works in place."""
    value = coefficients[0] * s + coefficients[1]
    for coefficient in coefficients[2:]:
        value *= s
        value += coefficient
    return value


def normal_quantile(probability: Any) -> Any:
    """The inverse of the standard normal's cdf, inside (0, 1)."""
    if namespace(probability) is not np:
        from jax.scipy.special import ndtri as traced

        return traced(probability)
    if np.size(probability) < _FEW:
        return np.vectorize(NormalDist().inv_cdf, otypes=[float])(probability)
    from scipy.special import ndtri

    return ndtri(probability)
