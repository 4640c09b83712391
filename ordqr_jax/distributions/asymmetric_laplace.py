"""The asymmetric Laplace distribution with location 0 and scale 1, whose `p`-th quantile is 0.

    f(x) = p (1 - p) exp(-rho(x)),    rho(x) = x (p - [x < 0])

The edges of a bin may be infinite. To differentiate with respect to a scale, divide the finite edges
by it and add the infinite ones afterwards.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from ordqr_jax.distributions._arrays import as_floats, finite, open_uniform, uniform_like
from ordqr_jax.distributions._exponential import LOG2_E, exp2_minus_one
from ordqr_jax.distributions._logarithm import log_one_less

__all__ = [
    "log_bin_probability",
    "log_cdf",
    "log_density",
    "quantile",
    "sample",
    "sample_truncated",
    "truncated_quantile",
]


def log_density(x: ArrayLike, p: ArrayLike) -> Array:
    """`log f(x) = log(p (1 - p)) - rho(x)`.

    Args:
        x: The points.
        p: The quantile that lies at 0, between 0 and 1.

    >>> round(float(log_density(0.0, 0.5)), 4)
    -1.3863
    """
    x, p = as_floats(x, p)
    return jnp.log(p * (1 - p)) - _check_loss(x, p)


def log_cdf(x: ArrayLike, p: ArrayLike) -> Array:
    """`log P(X <= x)`: the log of `p exp((1 - p) x)` below 0, and of `1 - (1 - p) exp(-p x)` above.

    The upper tail, `log P(X > x)`, is `log_cdf(-x, 1 - p)`.

    Args:
        x: The points, which may be infinite.
        p: The quantile that lies at 0, between 0 and 1.

    >>> round(float(jnp.exp(log_cdf(0.0, 0.25))), 4)
    0.25
    """
    x, p = as_floats(x, p)
    right = jnp.log1p((p - 1) * jnp.exp(-p * jnp.where(x < 0, 0, finite(x))))
    left = jnp.log(p) + (1 - p) * finite(x)
    return jnp.where(x == -jnp.inf, x, jnp.where(x < 0, left, right))


def quantile(q: ArrayLike, p: ArrayLike) -> Array:
    """The inverse of the cdf: `log(q / p) / (1 - p)` below `p`, and `log((1 - p) / (1 - q)) / p` above.

    Args:
        q: Probabilities.
        p: The quantile that lies at 0, between 0 and 1.

    >>> round(float(quantile(0.75, 0.5)), 4)
    1.3863
    """
    q, p = as_floats(q, p)
    left = q < p
    return jnp.log(jnp.where(left, q, 1 - q) / jnp.where(left, p, 1 - p)) / jnp.where(left, 1 - p, -p)


def sample(
    key: Array, p: ArrayLike, shape: Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Draws, by the inverse cdf.

    Args:
        key: A JAX random key.
        p: The quantile that lies at 0, between 0 and 1.
        shape, dtype: Those of the draws. By default, those of `p`.

    >>> import jax
    >>> sample(jax.random.key(0), 0.25, (3,)).shape
    (3,)
    """
    (p,) = as_floats(p if dtype is None else jnp.asarray(p, dtype))
    return quantile(open_uniform(key, p.shape if shape is None else shape, p.dtype), p)


def log_bin_probability(lower: ArrayLike, upper: ArrayLike, p: ArrayLike) -> Array:
    """`log P(lower < X <= upper)`, without underflow in the tails or cancellation in narrow bins.

    Args:
        lower, upper: The edges, which may be infinite.
        p: The quantile that lies at 0, between 0 and 1.

    >>> import jax
    >>> round(float(jax.jit(log_bin_probability)(1000.0, jnp.inf, 0.5)), 1)
    -500.7
    """
    lower, upper, p = as_floats(lower, upper, p)
    peak, left, right = _split_at_peak(lower, upper, p)
    return jnp.log(left + right) - _check_loss(peak, p)


def truncated_quantile(q: ArrayLike, lower: ArrayLike, upper: ArrayLike, p: ArrayLike) -> Array:
    """The inverse cdf of `X` given `lower < X <= upper`.

    Args:
        q: Probabilities, strictly between 0 and 1.
        lower, upper: The edges, which may be infinite.
        p: The quantile that lies at 0, between 0 and 1.

    >>> import jax
    >>> round(float(jax.jit(truncated_quantile)(0.5, 0.0, jnp.inf, 0.5)), 4)
    1.3863
    """
    q, lower, upper, p = as_floats(q, lower, upper, p)
    peak, left, right = _split_at_peak(lower, upper, p)
    beyond_peak = q * right - (1 - q) * left
    is_left = beyond_peak < 0
    # Rounding must not use up a whole tail, which would give an infinite draw.
    used = jnp.minimum(beyond_peak * jnp.where(is_left, -1 / p, 1 / (1 - p)), 1 - jnp.finfo(q.dtype).epsneg)
    return jnp.clip(peak + log_one_less(used) / jnp.where(is_left, 1 - p, -p), lower, upper)


def sample_truncated(key: Array, lower: ArrayLike, upper: ArrayLike, p: ArrayLike) -> Array:
    """Draws of `X` given `lower < X <= upper`, from one uniform each.

    Args:
        key: A JAX random key.
        lower, upper: The edges, which may be infinite.
        p: The quantile that lies at 0, between 0 and 1.

    >>> import jax
    >>> 1 <= float(jax.jit(sample_truncated)(jax.random.key(0), 1.0, 2.0, 0.25)) <= 2
    True
    """
    lower, upper, p = as_floats(lower, upper, p)
    return truncated_quantile(uniform_like(key, lower, upper, p), lower, upper, p)


def _check_loss(x: Array, p: Array) -> Array:
    return x * jnp.where(x < 0, p - 1, p)


def _split_at_peak(lower: Array, upper: Array, p: Array) -> tuple[Array, Array, Array]:
    """The bin's densest point, and the mass on each side of it in units of `exp(-rho(peak))`."""
    lower, upper = finite(lower), finite(upper)
    # Unlike `clip`, `where` gives the right gradient when an edge is exactly 0.
    peak = jnp.where(lower > 0, lower, jnp.where(upper < 0, upper, 0))
    left = -p * exp2_minus_one((1 - p) * LOG2_E * (lower - peak))
    return peak, left, (p - 1) * exp2_minus_one(p * LOG2_E * (peak - upper))
