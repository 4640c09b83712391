"""Array chores that the distributions share."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

# Stands in for infinity, which turns gradients into NaN. Its square is finite in float32.
FAR = 1e15


def as_floats(*values: ArrayLike) -> list[Array]:
    """The values in their common floating dtype. Python numbers do not widen it."""
    dtype = jnp.result_type(*values, float)
    return [jnp.asarray(value, dtype) for value in values]


def finite(edge: Array) -> Array:
    """`edge`, with `FAR` in place of infinity."""
    return jnp.where(edge > FAR, FAR, jnp.where(edge < -FAR, -FAR, edge))


def open_uniform(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Uniform draws that are never 0 or 1, so that an inverse cdf stays finite."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def uniform_like(key: Array, *arrays: Array) -> Array:
    """One `open_uniform` draw for each element of the broadcast arrays."""
    return open_uniform(key, jnp.broadcast_shapes(*(array.shape for array in arrays)), arrays[0].dtype)


def uniform_layers(key: Array, count: int, *arrays: Array) -> Array:
    """`count` results of `uniform_like`, stacked.

    The loop makes XLA store them. On a CPU, a generator fused into its users runs at half the speed.
    """
    return jax.lax.map(lambda key: uniform_like(key, *arrays), jax.random.split(key, count))
