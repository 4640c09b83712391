"""Work on every pair of a draw and a row, without ever holding them all.

Rows are cut into tiles, and a tile's draws into blocks that stay in the processor's cache. The work is in
float64 and in the data's own units, where float32 would lose a covariate such as a calendar year.

The same functions serve every model. NumPy gives them a block of draws at once if the model is `on_host`
and the work is short; otherwise JAX compiles them for one draw (see `compiled.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr_jax._errors import InputError
from ordqr_jax._results.computed.pieces import Draws, cut, n_rows, on_every_core

if TYPE_CHECKING:
    from jaxtyping import Int

    from ordqr_jax._models.base import Model
    from ordqr_jax._results.posterior import Posterior

# With this many, the Monte Carlo error of a mean is under 2% of the posterior sd.
DRAWS = 4000
TILE_ROWS = 256
_FEWEST_TILE_ROWS = 8
_TILE_NUMBERS = 2**20
_BLOCK_NUMBERS = 2**15
# Past this many seconds of one core's work in NumPy, a compiled program is finished sooner.
_MOST_HOST_SECONDS = 4.0


def check_count(draws: Any) -> int:
    if not isinstance(draws, Integral) or isinstance(draws, bool) or int(draws) < 1:
        raise InputError(f"draws cannot be {draws!r}. Give a whole number, 1 or more.")
    return int(draws)


def check_result_size(posterior: Posterior, size: float, remedy: str) -> None:
    if size > posterior.sampler.memory_gb * 1e9:
        raise InputError(
            f"The result would take {size / 1e9:,.1f} GB, and the fit's budget (sampler.memory_gb) is "
            f"{posterior.sampler.memory_gb:g} GB. {remedy}"
        )


def at_quantile(posterior: Posterior, index: int, parameters: np.ndarray) -> Draws:
    """`index`, here and throughout the results, is a position in `posterior.quantiles`."""
    return Draws(parameters, np.array(posterior.quantiles[index], float))


def at_means(posterior: Posterior, index: int) -> Draws:
    return at_quantile(posterior, index, posterior.centre(index)[None])


def thinned(posterior: Posterior, index: int, most: int = DRAWS) -> Draws:
    """At most `most` draws, evenly spaced through all the chains."""
    chains, length = posterior.run.draws.shape[1:3]
    count = min(check_count(most), chains * length)
    chain, draw = np.divmod(np.arange(count) * (chains * length) // count, length)
    return at_quantile(posterior, index, posterior.run.draws[index, chain, draw])


def tile_rows(numbers_in_row: int) -> int:
    """The size of a tile whose result has this many numbers for each row."""
    groups = _TILE_NUMBERS // numbers_in_row // _FEWEST_TILE_ROWS
    return min(max(groups, 1) * _FEWEST_TILE_ROWS, TILE_ROWS)


def cumulative(model: Model, outcome: int, parameters: Any, quantile: Any, x: Any) -> Any:
    """The commonest `function` of `map_tiles`. Its results have the shape (cutpoints, rows, draws)."""
    return model.cumulative(parameters, quantile, x, outcome)


def map_tiles(
    function: Callable[..., Any],
    model: Model,
    static: tuple[Hashable, ...],
    draws: Draws,
    rows: Any,
    size: int,
    finish: Callable[[np.ndarray], Any] = lambda result: result,
) -> Iterator[Any]:
    """For each tile in turn, `finish` of `function(model, *static, parameters, quantile, tile)`.

    `rows` is an array, or nested tuples of them, cut into tiles of `size`. `finish` gets a NumPy array with
    the draws along its last axis. The last tile may be filled up with copies of the last row.
    """
    count = len(draws.parameters)
    if is_compiled(model, count * n_rows(rows)):
        from ordqr_jax._results.computed import compiled

        return compiled.map_draws(function, model, static, draws, rows, size, finish)
    block = max(1, _BLOCK_NUMBERS // (min(size, n_rows(rows)) * max(model.layout.n_levels)))

    def work(start: int) -> Any:
        tile, result = cut(rows, slice(start, start + size)), None
        for first in range(0, count, block):
            part = function(model, *static, draws.parameters[first : first + block], draws.quantile, tile)
            if result is None:
                result = np.empty((*part.shape[1:], count), part.dtype)
            result[..., first : first + block] = part.transpose(*range(1, part.ndim), 0)
        assert result is not None
        return finish(result)

    return on_every_core(work, range(0, n_rows(rows), size))


def is_compiled(model: Any, pairs: int) -> bool:
    """Whether JAX does the work on this many pairs of a draw and a row."""
    if not model.on_host:
        return True
    cost = model.cumulative_cost if model.layout.groups else model.likelihood.cost
    return 1e-9 * cost * (model.layout.n_levels[0] - 1) * pairs > _MOST_HOST_SECONDS


def distinct_rows(*blocks: np.ndarray) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"]]:
    """Where each distinct row first occurs, and which of them each row is."""
    group = np.zeros(len(blocks[0]), np.int64)
    for column in (column for block in blocks for column in block.T):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        group, found = pd.factorize(group * len(values) + codes)
        if len(found) == len(group):
            break
    return np.unique(group, return_index=True)[1], group
