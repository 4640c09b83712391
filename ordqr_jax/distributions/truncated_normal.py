"""The standard normal distribution on an interval, whose edges may be infinite.

No function here loops, and each stays right far into the tails and on very narrow intervals: masses
are measured in units of the density's height in the interval, and narrow intervals use a series.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ordqr_jax.distributions._arrays import as_floats, finite, uniform_like
from ordqr_jax.distributions._normal_tail import PEAK_DENSITY, inverse_tail, scaled_tail

__all__ = ["log_bin_probability", "quantile", "sample"]


def log_bin_probability(lower: ArrayLike, upper: ArrayLike) -> Array:
    """`log P(lower < X <= upper) = log(Phi(upper) - Phi(lower))`.

    Args:
        lower, upper: The edges, which may be infinite.

    >>> import jax
    >>> round(float(jax.jit(log_bin_probability)(40.0, jnp.inf)), 1)
    -804.6
    """
    lower, upper = as_floats(lower, upper)
    bin_ = _measure(lower, upper)
    narrow, width, middle = _narrow(lower, upper, 3 * float(jnp.finfo(lower.dtype).eps) ** (1 / 5))
    series = PEAK_DENSITY * width * (1 + width**2 * (middle**2 - 1) / 24)
    return jnp.log(jnp.where(narrow, series, bin_.inside)) - jnp.where(narrow, middle, bin_.peak) ** 2 / 2


def quantile(q: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The `x` at which `Phi(x) = (1 - q) Phi(lower) + q Phi(upper)`. It is differentiable.

    Args:
        q: Probabilities, strictly between 0 and 1.
        lower, upper: The edges, which may be infinite.

    >>> import jax
    >>> round(float(jax.jit(quantile)(0.5, 0.0, jnp.inf)), 3)
    0.674
    """
    q, lower, upper = as_floats(q, lower, upper)
    precision = jnp.finfo(q.dtype)
    bin_ = _measure(lower, upper)
    below = bin_.near_tail + jnp.where(bin_.mirrored, 1 - q, q) * bin_.inside
    above = bin_.far_tail + jnp.where(bin_.mirrored, q, 1 - q) * bin_.inside
    # Invert the smaller tail, which is the one known to full relative precision.
    negative = bin_.spans_zero & (below < above)
    tail = jnp.maximum(jnp.where(negative, below, above), precision.tiny)
    distance = inverse_tail(jnp.log(tail) - bin_.peak**2 / 2)
    wide = jnp.where(negative == bin_.mirrored, distance, -distance)

    narrow, width, middle = _narrow(lower, upper, 4 * float(precision.eps) ** (1 / 3))
    series = lower + width * q * (1 - middle * width * (1 - q) / 2)
    return jnp.clip(jnp.where(narrow, series, wide), lower, upper)


def sample(key: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Draws of `X` given `lower < X <= upper`, from one uniform each.

    Args:
        key: A JAX random key.
        lower, upper: The edges, which may be infinite.

    >>> import jax
    >>> 40 <= float(jax.jit(sample)(jax.random.key(0), 40.0, jnp.inf)) < 41
    True
    """
    lower, upper = as_floats(lower, upper)
    return quantile(uniform_like(key, lower, upper), lower, upper)


class _Bin(NamedTuple):
    """An interval, mirrored if its middle is negative. Masses are in units of `exp(-peak ** 2 / 2)`."""

    mirrored: Array
    spans_zero: Array
    peak: Array  # its point nearest to 0
    near_tail: Array  # the mass beyond each edge, looking away from 0
    far_tail: Array
    inside: Array


def _measure(lower: Array, upper: Array) -> _Bin:
    lower, upper = finite(lower), finite(upper)
    mirrored = lower + upper < 0
    near, far = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    spans_zero = near < 0
    peak = jnp.where(spans_zero, 0, near)

    def tail(edge: Array) -> Array:
        return scaled_tail(edge) * jnp.exp((peak - edge) * (peak + edge) / 2)

    near_tail, far_tail = tail(jnp.where(spans_zero, -near, near)), tail(far)
    inside = jnp.where(spans_zero, 1 - near_tail, near_tail) - far_tail
    return _Bin(mirrored, spans_zero, peak, near_tail, far_tail, inside)


def _narrow(lower: Array, upper: Array, limit: float) -> tuple[Array, Array, Array]:
    """Which intervals are short beside the density's own scale, with their widths and middles (else 0).

    `limit` is where the error of the caller's series equals the rounding error of a difference of tails.
    """
    lower, upper = finite(lower), finite(upper)
    width, middle = upper - lower, (lower + upper) / 2
    narrow = width * jnp.maximum(1, jnp.abs(middle)) < limit
    return narrow, jnp.where(narrow, width, 0), jnp.where(narrow, middle, 0)
