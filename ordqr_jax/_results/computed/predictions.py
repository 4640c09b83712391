"""Predictions row by row: level probabilities, conditional quantiles and simulated outcomes."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ordqr_jax._data import Outcome, Reading
from ordqr_jax._engine.compiled.programs import stream_key
from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Model
from ordqr_jax._results.computed.tiles import (
    ROW_GROUP,
    Draws,
    at_level,
    distinct_rows,
    each_draw,
    map_tiles,
    thinned,
    tile_rows,
)
from ordqr_jax._results.posterior import Posterior

# Names the random stream of simulated outcomes, apart from the samplers'.
_SIMULATION_STREAM = 101


class Rows(NamedTuple):
    """The rows to predict for."""

    x: tuple[Float[np.ndarray, "rows columns"], ...]
    labels: pd.Index
    weights: Float[np.ndarray, " rows"]


def rows_of(posterior: Posterior, data: Any, reading: Reading | None) -> Rows:
    """New data, or with None the rows that the fit used."""
    posterior.require("predictions")
    design = posterior.design
    x = tuple(outcome.x for outcome in design.outcomes) if data is None else design.matrices(data, reading)
    own_labels = isinstance(data, pd.DataFrame) and len(data) == len(x[0])
    labels = data.index if own_labels else pd.RangeIndex(len(x[0]), name="row")
    return Rows(x, labels, design.weights if data is None else np.ones(len(labels)))


def _by_row(
    function: Callable, static: tuple, draws: Draws, x: np.ndarray, size: int, **options: Any
) -> np.ndarray:
    """`map_tiles` for a result whose first axis is the rows, each distinct one computed once."""
    first, group = distinct_rows(x)
    return np.concatenate(list(map_tiles(function, static, draws, x[first], size, **options)))[group]


def _check_memory(posterior: Posterior, size: float, remedy: str) -> None:
    if size > posterior.sampler.memory_gb * 1e9:
        raise InputError(
            f"The result would take {size / 1e9:,.1f} GB, and the fit's budget (sampler.memory_gb) is "
            f"{posterior.sampler.memory_gb:g} GB. {remedy}"
        )


def joined(keys: Sequence[Any], parts: Sequence[pd.DataFrame], name: str, axis: Any) -> pd.DataFrame:
    """The parts under a new outer index level, which is left out if there is only one."""
    return parts[0] if len(parts) == 1 else pd.concat(parts, keys=keys, names=[name], axis=axis)


def _table(posterior: Posterior, part: Callable[[int, int], pd.DataFrame], axis: int = 0) -> pd.DataFrame:
    """`part(level, outcome)` with the outcomes side by side, and the quantile levels along `axis`."""
    names = posterior.model.layout.outcomes
    tables = [
        joined(names, [part(level, i) for i in range(len(names))], "outcome", 1)
        for level in range(len(posterior.quantiles))
    ]
    return joined(posterior.quantiles, tables, "quantile", axis)


def _as_labels(outcome: Outcome, codes: Mapping[Any, np.ndarray], rows: pd.Index) -> pd.DataFrame:
    kind = pd.CategoricalDtype(list(outcome.levels), ordered=True)
    columns = {name: pd.Categorical.from_codes(column, dtype=kind) for name, column in codes.items()}
    return pd.DataFrame(columns, rows, copy=False)


def _cumulative(
    model: Model, outcome: int, draws: Draws, x: Array, common: None
) -> Float[Array, "rows cutpoints draws"]:
    def of_rows(few: Array) -> Array:
        below = jax.vmap(lambda one: model.cumulative(one, draws.quantile, few, outcome), out_axes=-1)
        return below(draws.parameters)

    # A few rows at a time with the draws last, which is the order that sorting needs.
    below = jax.lax.map(of_rows, x.reshape(-1, ROW_GROUP, x.shape[1]))
    return below.swapaxes(1, 2).reshape(len(x), -1, len(draws.parameters))


def _mean_and_interval(
    below: Float[np.ndarray, "rows cutpoints draws"],
) -> Float[np.ndarray, "rows 3 levels"]:
    rows, cutpoints, count = below.shape
    # Single precision, once the differences are taken, halves the time to sort them.
    values = np.empty((rows, cutpoints + 1, count), np.float32)
    values[:, 0] = below[:, 0]
    np.subtract(below[:, 1:], below[:, :-1], out=values[:, 1:-1])
    np.subtract(1, below[:, -1], out=values[:, -1])
    # NumPy's vectorised sort is faster than its quantiles, and far faster than XLA's sort.
    values.sort()
    whole, share = np.divmod(np.array([0.025, 0.975]) * (count - 1), 1)
    low, high = (values.take(whole.astype(int) + step, axis=-1, mode="clip") for step in (0, 1))
    lower, upper = np.moveaxis(low + share * (high - low), -1, 0)
    mean = np.diff(below.mean(axis=-1), prepend=0, append=1)
    return np.maximum(np.stack([mean, lower, upper], axis=1), 0)


def probabilities(posterior: Posterior, rows: Rows, most_draws: int) -> pd.DataFrame:
    model = posterior.model
    size = 48 * len(rows.labels) * sum(model.layout.n_levels) * len(posterior.quantiles)
    _check_memory(posterior, size, "Predict for fewer rows at a time.")

    def part(level: int, i: int) -> pd.DataFrame:
        draws, labels = thinned(posterior, level, most_draws), posterior.design.outcomes[i].levels
        tile = tile_rows(len(draws.parameters) * len(labels))
        values = _by_row(_cumulative, (model, i), draws, rows.x[i], tile, finish=_mean_and_interval)
        columns = pd.MultiIndex(
            [["mean", "lower", "upper"], labels],
            np.divmod(np.arange(3 * len(labels)), len(labels)),
            names=[None, "level"],
        )
        return pd.DataFrame(values.reshape(len(values), -1), rows.labels, columns)

    return _table(posterior, part)


def _share_reached(model: Model, outcome: int, item: tuple, x: Array, common: None) -> Array:
    """For each row and level but the last, the share of draws whose quantile is at or below it."""
    draws, target = item
    reached = each_draw(
        lambda one: model.cumulative(one, draws.quantile, x, outcome) >= target, draws.parameters
    )
    return reached.sum(axis=0, dtype=jnp.int32).T / len(reached)


def _shares(model: Model, outcome: int, draws: Draws, x: np.ndarray, target: float) -> np.ndarray:
    tile = tile_rows(len(draws.parameters) * model.layout.n_levels[outcome] // 4 + 1)
    item: Any = draws, np.array(target, float)
    return _by_row(_share_reached, (model, outcome), item, x, tile)


def _estimate(
    posterior: Posterior, level: int, outcome: int, rows: Rows, target: float
) -> Int[np.ndarray, " rows"]:
    """The conditional quantile at the posterior means."""
    means = at_level(posterior, level, posterior.statistics["mean"][level][None])
    return (_shares(posterior.model, outcome, means, rows.x[outcome], target) == 0).sum(axis=1)


def conditional_quantiles(posterior: Posterior, rows: Rows, quantile: Any, most_draws: int) -> pd.DataFrame:
    if quantile is not None and posterior.quantiles != (None,):
        raise InputError(
            "A quantile model predicts the quantile levels that it was fitted at. Leave out `quantile`."
        )
    if quantile is not None and not (isinstance(quantile, Real) and 0 < float(quantile) < 1):
        raise InputError(f"quantile cannot be {quantile!r}. Give a fraction between 0 and 1, such as 0.25.")

    def part(level: int, i: int) -> pd.DataFrame:
        target = float(posterior.quantiles[level] or quantile or 0.5)
        shares = _shares(posterior.model, i, thinned(posterior, level, most_draws), rows.x[i], target)
        codes = {
            "estimate": _estimate(posterior, level, i, rows, target),
            "lower": (shares < 0.025).sum(axis=1),
            "upper": (shares < 0.975).sum(axis=1),
        }
        return _as_labels(posterior.design.outcomes[i], codes, rows.labels)

    return _table(posterior, part)


def crossing(posterior: Posterior, rows: Rows) -> float:
    if len(posterior.quantiles) < 2:
        raise InputError("Only several quantile levels can cross. Fit a list, as in Quantile([0.25, 0.75]).")
    crossed, highest = np.zeros(len(rows.labels), bool), np.zeros(len(rows.labels), int)
    for quantile, level in sorted((quantile or 0.0, i) for i, quantile in enumerate(posterior.quantiles)):
        estimate = _estimate(posterior, level, 0, rows, quantile)
        crossed |= estimate < highest
        highest = np.maximum(highest, estimate)
    return float(np.average(crossed, weights=rows.weights))


def _simulate(model: Model, item: tuple, tile: tuple, common: None) -> Int[Array, "outcomes draws rows"]:
    (draws, seed, stream), (x, numbers) = item, tile
    keys = jax.random.split(stream_key(seed, _SIMULATION_STREAM, stream, numbers[0]), len(draws.parameters))
    codes = each_draw(
        lambda pair: model.simulate(pair[0], pair[1], draws.quantile, x), (keys, draws.parameters)
    )
    return jnp.moveaxis(codes.astype(jnp.int8), 2, 0)


def _simulated_codes(posterior: Posterior, rows: Rows, draws: Draws, seed: int) -> np.ndarray:
    count, outcomes = len(rows.labels), len(rows.x)
    item = draws, np.int64(seed), np.uint32(np.nan_to_num(draws.quantile) * 1e9 + 0.5)
    size = tile_rows(len(draws.parameters) * outcomes // 4 + 1)
    codes = np.empty((outcomes, len(draws.parameters), count), np.int8)
    tiles = map_tiles(
        _simulate, (posterior.model,), jax.tree.map(np.asarray, item), (rows.x, np.arange(count)), size
    )
    for start, tile in zip(range(0, count, size), tiles, strict=True):
        codes[:, :, start : start + size] = tile[:, :, : count - start]
    return codes


def simulated(posterior: Posterior, rows: Rows, most_draws: int, seed: Any) -> pd.DataFrame:
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed cannot be {seed!r}. Give a whole number, 0 or more.")
    draws = [thinned(posterior, level, most_draws) for level in range(len(posterior.quantiles))]
    size = 2 * len(rows.labels) * len(rows.x) * len(draws) * len(draws[0].parameters)
    _check_memory(posterior, size, "Ask for fewer draws, or fewer rows at a time.")
    codes = [_simulated_codes(posterior, rows, one, int(seed)) for one in draws]

    def part(level: int, i: int) -> pd.DataFrame:
        table = _as_labels(posterior.design.outcomes[i], dict(enumerate(codes[level][i])), rows.labels)
        return table.rename_axis(columns="draw")

    return _table(posterior, part, axis=1)
