"""The compiled programs of a run, each written for one lane: one tunes, and one advances a chain."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ordqr_jax._engine.compiled.mode import find_mode
from ordqr_jax._models.base import Gaussian, Method, Model

_TUNE, _START, _ADVANCE = range(3)


class Segment(NamedTuple):
    """A stretch of every chain: `steps` steps from step `first`. The chain's first `warmup` draws tune it."""

    seed: Any
    first: Any
    steps: Any
    warmup: Any


class Output(NamedTuple):
    draws: Float[Array, "capacity block parameters"]
    acceptance: Float[Array, "capacity block"]
    # After the warm-up.
    divergences: Int[Array, ""]


def stream_key(seed: Array, *names: Any) -> PRNGKeyArray:
    """A key that depends on the seed and the names alone, and not on how the batch was cut."""
    key = jax.random.key(seed, impl="philox4x32")
    return jax.lax.scan(
        lambda key, name: (jax.random.fold_in(key, name), None), key, jnp.array(names, jnp.uint32)
    )[0]


def tune(model: Model, method: Method, item: tuple, lane: None, seed: Array) -> tuple:
    """The Laplace approximation, whether its mode was found, and the method's tuning."""
    problem, stream = item
    first = model.start(problem)
    if method.needs_mode:
        laplace, found = find_mode(partial(model.log_density, problem), first)
    else:
        laplace, found = Gaussian(first, jnp.eye(first.size)), jnp.array(True)
    return laplace, found, method.tune(stream_key(seed, *stream, _TUNE), model, problem, laplace)


def retune(model: Model, method: Method, item: tuple, laplace: Any, seed: Array) -> Any:
    """Another method's tuning, where the mode is already known."""
    problem, stream = item
    return method.tune(stream_key(seed, *stream, _TUNE), model, problem, laplace)


def start(model: Model, method: Method, capacity: int, item: tuple, number: Array, segment: Segment) -> Any:
    """A chain's first state."""
    problem, stream, tuning = item
    key = stream_key(segment.seed, *stream, _START, number)
    return method.chain(model, problem, tuning).init(key, number)


def advance(
    model: Model, method: Method, capacity: int, item: tuple, number: Array, segment: Segment, state: Any
) -> tuple[Any, Output]:
    """Run a segment of at most `capacity` steps. The first segment starts the chain, and ignores `state`.

    A method reports a divergent step by giving its state a field `diverged`.
    """
    problem, stream, tuning = item
    chain = method.chain(model, problem, tuning)
    first_state = partial(start, model, method, capacity, item, number, segment)
    state = jax.lax.cond(segment.first == 0, first_state, lambda: state)
    key = stream_key(segment.seed, *stream, _ADVANCE, number)

    def step(index: Array, carry: tuple[Any, Output]) -> tuple[Any, Output]:
        (state, output), steps_done = carry, segment.first + index
        warming_up = steps_done * method.block < segment.warmup
        state, draws, acceptance = chain.step(jax.random.fold_in(key, steps_done), state, warming_up)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return state, Output(
            put(output.draws, draws.astype(float)),
            put(output.acceptance, acceptance.astype(jnp.float32)),
            output.divergences + (getattr(state, "diverged", False) & ~warming_up),
        )

    shape = (capacity, method.block)
    empty = Output(jnp.zeros((*shape, len(model.names))), jnp.zeros(shape, jnp.float32), jnp.int32(0))
    return jax.lax.fori_loop(0, segment.steps, step, (state, empty))
