"""Work on every pair of a draw and a row, without ever holding them all.

Rows are cut into tiles of one size, so one compiled program serves any number of rows. The work is in
float64 and in the data's own units, where float32 would lose a covariate such as a calendar year.
"""

from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ordqr_jax._engine.compiled.batch import Plan, map_lanes, n_threads, replicate
from ordqr_jax._errors import InputError
from ordqr_jax._results.posterior import Posterior

# With this many, the Monte Carlo error of a mean is under 2% of the posterior sd.
DRAWS = 4000
TILE_ROWS = 256
# The size of every tile is a multiple of this.
ROW_GROUP = 8
_TILE_NUMBERS = 2**21
# Draws taken together: enough for a matrix product, and few enough to stay in the cache.
_BLOCK = 40
_TILES_IN_FLIGHT = 8


class Draws(NamedTuple):
    """Parameters at one quantile level, which is NaN for a model without."""

    parameters: Float[np.ndarray, "draws parameters"]
    # A scalar, on the host or traced.
    quantile: Any


def check_count(draws: Any) -> int:
    if not isinstance(draws, Integral) or isinstance(draws, bool) or int(draws) < 1:
        raise InputError(f"draws cannot be {draws!r}. Give a whole number, 1 or more.")
    return int(draws)


def at_level(posterior: Posterior, level: int, parameters: np.ndarray) -> Draws:
    return Draws(parameters, np.array(posterior.quantiles[level], float))


def thinned(posterior: Posterior, level: int, most: int = DRAWS) -> Draws:
    """At most `most` draws, evenly spaced through all the chains."""
    chains, length = posterior.run.draws.shape[1:3]
    count = min(check_count(most), chains * length)
    chain, draw = np.divmod(np.arange(count) * (chains * length) // count, length)
    return at_level(posterior, level, posterior.run.draws[level, chain, draw])


def tile_rows(numbers_in_row: int) -> int:
    """The size of a tile whose result has this many numbers for each row."""
    return int(np.clip(_TILE_NUMBERS // numbers_in_row // ROW_GROUP * ROW_GROUP, ROW_GROUP, TILE_ROWS))


def each_draw(function: Callable[[Any], Any], draws: Any) -> Any:
    """Traced: `function` of each draw, stacked."""
    count = len(jax.tree.leaves(draws)[0])
    size = min(_BLOCK, count)
    # Padding instead of a shorter last block, which would be compiled separately.
    blocks = jax.tree.map(lambda leaf: _in_blocks(leaf, size, jax.numpy), draws)
    results = jax.lax.map(jax.vmap(function), blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def _in_blocks(values: Array | np.ndarray, size: int, library: Any) -> Any:
    if short := -len(values) % size:
        values = library.concatenate([values, library.repeat(values[-1:], short, axis=0)])
    return values.reshape(len(values) // size, size, *values.shape[1:])


def map_tiles(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    draws: Any,
    rows: Any,
    size: int,
    finish: Callable[[Any], Any] = lambda result: result,
) -> Iterator[Any]:
    """`finish(function(*static, draws, tile, None))` for each tile of `rows` in turn, on every core.

    `function` is compiled and `finish` runs on the host. The last tile repeats the last row.
    """
    items = replicate(jax.tree.map(lambda leaf: leaf[None], draws))
    step = size * jax.local_device_count()

    def call(start: int) -> list[Any]:
        tiles = jax.tree.map(lambda leaf: _in_blocks(leaf[start : start + step], size, np), rows)
        index = np.zeros(len(jax.tree.leaves(tiles)[0]), int)
        return [
            finish(result) for result in map_lanes(function, static, items, index, tiles, shape=Plan(1, 1))
        ]

    starts = range(0, len(jax.tree.leaves(rows)[0]), step)
    # Alone, so that only one thread compiles.
    yield from call(0)
    in_flight = _TILES_IN_FLIGHT * n_threads()
    with ThreadPoolExecutor(n_threads()) as pool:
        for first in range(1, len(starts), in_flight):
            for results in pool.map(call, starts[first : first + in_flight]):
                yield from results


def distinct_rows(*blocks: np.ndarray) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"]]:
    """Where each distinct row first occurs, and which of them each row is."""
    group = np.zeros(len(blocks[0]), np.int64)
    for column in (column for block in blocks for column in block.T):
        codes, values = pd.factorize(column)
        group, found = pd.factorize(group * len(values) + codes)
        if len(found) == len(group):
            break
    return np.unique(group, return_index=True)[1], group
