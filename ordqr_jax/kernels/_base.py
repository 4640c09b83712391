"""What every kernel shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Kernel(NamedTuple):
    """BlackJAX's protocol: `init(position, rng_key)` gives a state, `step(rng_key, state)` (state, info)."""

    init: Callable[..., Any]
    step: Callable[..., tuple[Any, Any]]


class Normal(NamedTuple):
    """A multivariate normal prior, by its mean and its precision (inverse covariance) matrix."""

    mean: Float[Array, " size"]
    precision: Float[Array, "size size"]


class InverseGamma(NamedTuple):
    """A prior with density proportional to `x ** (-shape - 1) * exp(-scale / x)`."""

    shape: Float[Array, ""]
    scale: Float[Array, ""]


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision: by default, GPUs round float32 products to TF32."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
