"""The standard normal's upper tail `Q(x)` and its inverse, for `x >= 0`, each as one polynomial.

Library routines switch between several approximations, and vectorised code pays for all of them.
These polynomials interpolate SciPy's functions, on a variable that maps the half line to [-1, 1].
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)
_PIVOT = 4.0  # the x that maps to 0
_MEDIAN_DEPTH = 2 * math.log(2)  # -2 log Q(0)


@jax.custom_jvp
def scaled_tail(x: Array) -> Array:
    """`Q(x) exp(x ** 2 / 2)`, which does not underflow."""
    inverse = 1 / (x + _PIVOT)
    degree = 22 if x.dtype == jnp.float64 else 9
    return inverse * _interpolate(_tail_curve, degree, 1 - 2 * _PIVOT * inverse)


scaled_tail.defjvps(lambda tangent, value, x: tangent * (x * value - PEAK_DENSITY))


def inverse_tail(log_tail: Array) -> Array:
    """The `x` at which `log Q(x)` is `log_tail`."""
    root = jnp.sqrt(-2 * log_tail)
    x = root * _interpolate(_inverse_curve, 14, 2 * _MEDIAN_DEPTH**0.25 / jnp.sqrt(root) - 1)
    if x.dtype != jnp.float64:
        return x
    # One Newton step doubles the number of right digits.
    tail = scaled_tail(x)
    return x + (jnp.log(tail) - x * x / 2 - log_tail) * tail / PEAK_DENSITY


def _tail_curve(s: np.ndarray) -> np.ndarray:
    from scipy.special import erfcx

    x = _PIVOT * (1 + s) / (1 - s)
    return (x + _PIVOT) * erfcx(x / math.sqrt(2)) / 2


def _inverse_curve(s: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri_exp

    depth = _MEDIAN_DEPTH * (2 / (1 + s)) ** 4
    return -ndtri_exp(-depth / 2) / np.sqrt(depth)


@functools.cache
def _coefficients(curve: Callable, degree: int) -> list[float]:
    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(curve, degree)).tolist()


def _interpolate(curve: Callable[[np.ndarray], np.ndarray], degree: int, s: Array) -> Array:
    *rest, leading = _coefficients(curve, degree)
    value = jnp.full_like(s, leading)
    for coefficient in reversed(rest):
        value = value * s + coefficient
    return value
