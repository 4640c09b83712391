"""What every kernel shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ordqr_jax._numerics.arrays import matmul
from ordqr_jax._numerics.laws import InverseGamma, Normal

__all__ = ["InverseGamma", "Kernel", "Normal", "matmul"]


class Kernel(NamedTuple):
    """BlackJAX's protocol: `init(position, rng_key)` gives a state, `step(rng_key, state)` (state, info)."""

    init: Callable[..., Any]
    step: Callable[..., tuple[Any, Any]]
