"""The results' work that needs JAX. Import this module only where it is about to be used.

One compiled program serves any number of rows, because every tile has the same size.
"""

from collections.abc import Callable, Hashable, Iterator
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ordqr_jax._engine.compiled.batch import Plan, map_lanes, replicate
from ordqr_jax._engine.compiled.programs import stream_key
from ordqr_jax._models.base import Model
from ordqr_jax._results.computed.pieces import Draws, n_rows, on_every_core
from ordqr_jax._results.posterior import Posterior

# Draws taken together: enough for a matrix product, and few enough to stay in the cache.
_BLOCK = 40
# These name random streams, apart from the samplers'.
_PRIOR_STREAM, _SIMULATION_STREAM = 100, 101


def _in_blocks(values: Array | np.ndarray, size: int, library: Any) -> Any:
    """Padded with the last entry, because a shorter last block would be compiled separately."""
    if short := -len(values) % size:
        values = library.concatenate([values, library.repeat(values[-1:], short, axis=0)])
    return values.reshape(len(values) // size, size, *values.shape[1:])


def _each_draw(function: Callable[[Any], Array], draws: Any) -> Array:
    count = len(jax.tree.leaves(draws)[0])
    blocks = jax.tree.map(lambda leaf: _in_blocks(leaf, min(_BLOCK, count), jnp), draws)
    results = jax.lax.map(jax.vmap(function), blocks)
    return results.reshape(-1, *results.shape[2:])[:count]


def _map_rows(
    function: Callable, static: tuple, item: Any, rows: Any, size: int, finish: Callable
) -> Iterator[Any]:
    items = replicate(jax.tree.map(lambda leaf: np.asarray(leaf)[None], item))
    step = size * jax.local_device_count()

    def call(start: int) -> list[Any]:
        tiles = jax.tree.map(lambda leaf: _in_blocks(leaf[start : start + step], size, np), rows)
        lanes = np.zeros(n_rows(tiles), int)
        return list(map(finish, map_lanes(function, static, items, lanes, tiles, shape=Plan(1, 1))))

    # The first call runs alone, so that only one thread compiles.
    yield from call(0)
    yield from chain.from_iterable(on_every_core(call, range(step, n_rows(rows), step)))


def _draws_last(function: Callable, model: Model, static: tuple, draws: Draws, tile: Any, _: None) -> Array:
    results = _each_draw(lambda one: function(model, *static, one, draws.quantile, tile), draws.parameters)
    return jnp.moveaxis(results, 0, -1)


def map_draws(
    function: Callable,
    model: Model,
    static: tuple[Hashable, ...],
    draws: Draws,
    rows: Any,
    size: int,
    finish: Callable,
) -> Iterator[Any]:
    """`tiles.map_tiles` by a compiled program."""
    return _map_rows(_draws_last, (function, model, static), draws, rows, size, finish)


def _simulate(model: Model, item: tuple, tile: tuple, _: None) -> Int[Array, "outcomes draws rows"]:
    (draws, seed, stream), (x, numbers) = item, tile
    keys = jax.random.split(stream_key(seed, _SIMULATION_STREAM, stream, numbers[0]), len(draws.parameters))
    codes = _each_draw(
        lambda pair: model.simulate(pair[0], pair[1], draws.quantile, x), (keys, draws.parameters)
    )
    return jnp.moveaxis(codes.astype(jnp.int8), 2, 0)


def simulate(
    model: Model, draws: Draws, x: tuple[np.ndarray, ...], size: int, seed: int, stream: int
) -> Iterator[Int[np.ndarray, "outcomes draws rows"]]:
    """New outcomes for each tile of `x`."""
    item, rows = (draws, np.int64(seed), np.uint32(stream)), (x, np.arange(len(x[0])))
    return _map_rows(_simulate, (model,), item, rows, size, lambda codes: codes)


def _sample_prior(model: Model, count: int, item: tuple, _: None, seed: Array) -> Array:
    problem, stream = item
    keys = jax.random.split(stream_key(seed, *stream, _PRIOR_STREAM), count)
    return jax.vmap(model.sample_prior, (0, None))(keys, problem)


def sample_prior(posterior: Posterior, index: int, count: int) -> Float[np.ndarray, "draws parameters"]:
    batch, static = posterior.batch, (posterior.model, count)
    items, seed = replicate((batch.problem, batch.streams)), np.int64(posterior.seed)
    return map_lanes(_sample_prior, static, items, np.array([index]), None, seed, shape=Plan(1, 1))[0]


def _report(model: Model, problem: Any, draws: Array, seed: Array) -> Array:
    def one(parameters: Array, key: Array) -> Array:
        return model.report(problem, model.position(problem, parameters), key)

    return jax.vmap(one)(draws, jax.random.split(jax.random.key(seed), len(draws)))


def reported_again(posterior: Posterior) -> np.ndarray:
    """The draws with every derived parameter, for a file from a release that reported fewer."""
    draws, problem = posterior.run.draws, replicate(posterior.batch.problem)
    flat, lanes = draws.reshape(len(draws), -1, draws.shape[-1]), np.arange(len(draws))
    seed = np.int64(posterior.seed)
    result = map_lanes(_report, (posterior.model,), problem, lanes, flat, seed, shape=Plan(1, 1))
    return result.reshape(draws.shape)
