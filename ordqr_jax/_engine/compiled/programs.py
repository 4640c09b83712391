"""The three compiled programs of a run, each written for one lane: tune, start and advance."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._engine.compiled.mode import find_mode
from ordqr_jax._models.base import Gaussian, Method, Model

_TUNE, _START, _ADVANCE = range(3)


def stream_key(seed: Array, *names: Any) -> PRNGKeyArray:
    """A key that depends on the seed and the names alone, and not on how the batch was cut."""
    key = jax.random.key(seed, impl="philox4x32")
    return jax.lax.scan(
        lambda key, name: (jax.random.fold_in(key, name), None), key, jnp.array(names, jnp.uint32)
    )[0]


def tune(model: Model, method: Method, n_rows: int, item: tuple, lane: None, seed: Array) -> tuple:
    """The Laplace approximation, whether its mode was found, and the method's tuning."""
    problem, stream = item
    first = model.start(problem)
    if method.needs_mode:
        laplace, found = find_mode(partial(model.log_density, problem), first, n_rows)
    else:
        laplace, found = Gaussian(first, jnp.eye(first.size)), jnp.array(True)
    return laplace, found, method.tune(stream_key(seed, *stream, _TUNE), model, problem, laplace)


def retune(model: Model, method: Method, item: tuple, laplace: Any, seed: Array) -> Any:
    """Another method's tuning, where the mode is already known."""
    problem, stream = item
    return method.tune(stream_key(seed, *stream, _TUNE), model, problem, laplace)


def start(model: Model, method: Method, item: tuple, number: Array, seed: Array) -> Any:
    problem, stream, tuning = item
    return method.chain(model, problem, tuning).init(stream_key(seed, *stream, _START, number), number)


def advance(model: Model, method: Method, capacity: int, item: tuple, lane: tuple, common: tuple) -> tuple:
    """Take `count` steps, at most `capacity`, from step `first`. Gives the state, draws and acceptance."""
    (problem, stream, tuning), (number, state), (seed, first, count, warmup) = item, lane, common
    chain = method.chain(model, problem, tuning)
    key = stream_key(seed, *stream, _ADVANCE, number)

    def step(index: Array, carry: tuple) -> tuple:
        state, draws, accepted = carry
        warming_up = (first + index) * method.block < warmup
        state, block, acceptance = chain.step(jax.random.fold_in(key, first + index), state, warming_up)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return state, put(draws, block.astype(float)), put(accepted, acceptance.astype(jnp.float32))

    shape = (capacity, method.block)
    empty = jnp.zeros((*shape, len(model.names))), jnp.zeros(shape, jnp.float32)
    return jax.lax.fori_loop(0, count, step, (state, *empty))
