"""Accept-reject Metropolis-Hastings (Tierney 1994; Jeliazkov, Graves and Kutzbach 2008, Algorithm 4).

A source `h`, times a constant `c`, need only roughly cover the target `f`. With `w = f / (c h)`, a step

    draws x' from h until one passes, which each does with probability min(1, w(x'))
    moves from x to x' with probability min(1, max(1, w(x')) / max(1, w(x)))

Where `c h` covers `f` everywhere, the draws are independent. If no draw passes in `max_tries`, the chain
stays. The chance of that does not depend on x, so the step is a fixed mixture of the unbounded one and
of doing nothing, and it keeps the target exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax.kernels._base import Kernel

__all__ = ["Info", "State", "kernel"]


class State(NamedTuple):
    """No density is cached, so a Gibbs sweep may change the target between steps."""

    position: Any


class Info(NamedTuple):
    """How many draws the source gave, the probability of the move (0 if none passed), and its outcome."""

    tries: Int[Array, ""]
    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]


def kernel(
    log_density: Callable[[Any], Array],
    sample_source: Callable[[Array], Any],
    log_source: Callable[[Any], Array],
    log_constant: ArrayLike = 0.0,
    max_tries: int = 32,
) -> Kernel:
    """The kernel. Positions are pytrees, and neither density need be normalised.

    Args:
        log_density: `log f`. It may be NaN or minus infinity outside the target's support.
        sample_source: A function from a key to a draw of `h`. `h` must not depend on the current position.
        log_source: `log h`.
        log_constant: `log c`, which must not depend on the current position either.
        max_tries: How many draws a step takes from the source before it gives up.

    A normal target with sd 1/2, under a standard normal source:

    >>> sampler = kernel(lambda x: -2 * x**2, jax.random.normal, lambda x: -(x**2) / 2)
    >>> state, info = jax.jit(sampler.step)(jax.random.key(0), sampler.init(jnp.zeros(())))
    >>> float(info.acceptance_rate)
    1.0
    """
    if max_tries < 1:
        raise ValueError(f"max_tries is {max_tries}. Give 1 or more.")

    def log_weight(position: Any) -> Array:
        value = log_density(position) - log_source(position) - log_constant
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def init(position: Any, rng_key: Array | None = None) -> State:
        return State(position)

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        tries_key, move_key = jax.random.split(rng_key)
        current = log_weight(state.position)

        def attempt(carry: tuple) -> tuple:
            source_key, pass_key = jax.random.split(jax.random.fold_in(tries_key, carry[0]))
            drawn = sample_source(source_key)
            drawn = jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), drawn, state.position)
            weight = log_weight(drawn)
            return carry[0] + 1, -jax.random.exponential(pass_key, dtype=weight.dtype) < weight, drawn, weight

        def unfinished(carry: tuple) -> Array:
            return (carry[0] < max_tries) & ~carry[1]

        start = jnp.int32(0), jnp.array(False), state.position, current
        tries, passed, drawn, weight = jax.lax.while_loop(unfinished, attempt, start)
        rate = jnp.where(passed, jnp.exp(_log_move_probability(current, weight)), 0)
        moves = jax.random.uniform(move_key, dtype=rate.dtype) < rate
        position = jax.tree.map(lambda new, old: jnp.where(moves, new, old), drawn, state.position)
        return State(position), Info(tries, rate, moves)

    return Kernel(init, step)


def _log_move_probability(log_weight: Array, new_log_weight: Array) -> Array:
    return jnp.minimum(0, jnp.maximum(0, new_log_weight) - jnp.maximum(0, log_weight))
