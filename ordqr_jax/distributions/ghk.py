"""The probability that a multivariate normal falls in a rectangle, by the GHK simulator."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ordqr_jax.distributions._arrays import as_floats, finite
from ordqr_jax.distributions._ghk import lattice, on_points

__all__ = ["log_probability"]


def log_probability(
    key: Array, lower: ArrayLike, upper: ArrayLike, covariance: ArrayLike, n_points: int = 256
) -> Array:
    """An estimate of `log P(lower < Z <= upper)` for `Z ~ Normal(0, covariance)`.

    Given `key`, the estimate is deterministic, and its gradient estimates the exact one. Its spread over keys
    measures its error.

    Args:
        key: A JAX random key.
        lower, upper: The edges, which may be infinite. Their last axis runs over the dimensions.
        covariance: A positive definite matrix.
        n_points: How many points simulate each rectangle.

    At a correlation of 1/2, both variables are positive a third of the time:

    >>> covariance = jnp.array([[1.0, 0.5], [0.5, 1.0]])
    >>> estimate = jax.jit(log_probability)(jax.random.key(0), jnp.zeros(2), jnp.inf, covariance)
    >>> round(float(jnp.exp(estimate)), 3)
    0.333
    """
    lower, upper, covariance = as_floats(lower, upper, covariance)
    lower, upper = jnp.broadcast_arrays(lower, upper)
    size = lower.shape[-1] if lower.ndim else 0
    if covariance.shape != (size, size) or n_points < 1:
        raise ValueError(
            f"The edges have shape {lower.shape}, the covariance {covariance.shape}, and n_points is "
            f"{n_points}. Give edges whose last axis matches a square covariance, and at least one point."
        )
    sd = jnp.sqrt(jnp.diag(covariance))
    low, high = ((finite(edge) / sd).reshape(-1, size).T for edge in (lower, upper))
    shifts = jax.random.uniform(key, (size - 1, low.shape[1]), lower.dtype)
    estimate = on_points(lattice(n_points, size - 1), shifts, low, high, covariance / jnp.outer(sd, sd))
    return estimate.reshape(lower.shape[:-1])
