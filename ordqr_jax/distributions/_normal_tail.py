"""The inverse of the standard normal's upper tail `Q(x)`, for `x >= 0`, as one polynomial."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ordqr_jax._numerics.normal import PEAK_DENSITY, interpolated, polynomial, scaled_tail

__all__ = ["PEAK_DENSITY", "inverse_tail", "scaled_tail"]

_MEDIAN_DEPTH = 2 * math.log(2)  # -2 log Q(0)


def inverse_tail(log_tail: Array) -> Array:
    """The `x` at which `log Q(x)` is `log_tail`."""
    root = jnp.sqrt(-2 * log_tail)
    x = root * polynomial(interpolated(_inverse_curve, 14), 2 * _MEDIAN_DEPTH**0.25 / jnp.sqrt(root) - 1)
    if x.dtype != jnp.float64:
        return x
    # One Newton step doubles the number of right digits.
    tail = scaled_tail(x)
    return x + (jnp.log(tail) - x * x / 2 - log_tail) * tail / PEAK_DENSITY


def _inverse_curve(s: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri_exp

    depth = _MEDIAN_DEPTH * (2 / (1 + s)) ** 4
    return -ndtri_exp(-depth / 2) / np.sqrt(depth)
