"""Predictions row by row: level probabilities, conditional quantiles and simulated outcomes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._results.computed.frames import joined, row_labels
from ordqr_jax._results.computed.intervals import INTERVAL, tails
from ordqr_jax._results.computed.tiles import (
    Draws,
    at_means,
    check_result_size,
    cumulative,
    distinct_rows,
    is_compiled,
    map_tiles,
    thinned,
    tile_rows,
)

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from ordqr_jax._data import Outcome, Reading
    from ordqr_jax._models.base import Model
    from ordqr_jax._results.posterior import Posterior

# A probability further below zero than this is not rounding.
_NEGATIVE = -1e-9
# Enough to see cut-points cross, at a small part of a result's own cost.
_CROSSING_DRAWS = 100


class Rows(NamedTuple):
    """The rows to predict for."""

    x: tuple[Float[np.ndarray, "rows columns"], ...]
    labels: pd.Index
    weights: Float[np.ndarray, " rows"]


def rows_of(posterior: Posterior, data: Any, reading: Reading | None, labelled: bool = True) -> Rows:
    """New data, or with None the rows that the fit used. Without `labelled`, they are only numbered."""
    posterior.require("predictions")
    design = posterior.design
    if data is None:
        labels = row_labels(design) if labelled else pd.RangeIndex(len(design.weights))
        return Rows(tuple(outcome.x for outcome in design.outcomes), labels, design.weights)
    x = design.matrices(data, reading)
    own_labels = isinstance(data, pd.DataFrame) and len(data) == len(x[0])
    labels = data.index if own_labels else pd.RangeIndex(len(x[0]), name="row")
    return Rows(x, labels, np.ones(len(labels)))


def _by_row(model: Model, outcome: int, draws: Draws, x: np.ndarray, finish: Callable) -> np.ndarray:
    """`finish` turns cumulative probabilities into a result for each row. Equal rows are computed once."""
    first, group = distinct_rows(x)
    size = tile_rows(len(draws.parameters) * model.layout.n_levels[outcome])
    tiles = map_tiles(cumulative, model, (outcome,), draws, x[first], size, finish)
    return np.concatenate(list(tiles))[group]


def _table(posterior: Posterior, part: Callable[[int, int], pd.DataFrame], axis: int = 0) -> pd.DataFrame:
    """`part(index, outcome)` with the outcomes side by side, and the quantiles along `axis`."""
    names = posterior.model.layout.outcomes
    tables = [
        joined(names, [part(index, i) for i in range(len(names))], "outcome", 1)
        for index in range(len(posterior.quantiles))
    ]
    return joined(posterior.quantiles, tables, "quantile", axis)


def _as_labels(outcome: Outcome, codes: Mapping[Any, np.ndarray], rows: pd.Index) -> pd.DataFrame:
    kind = pd.CategoricalDtype(list(outcome.levels), ordered=True)
    columns = {name: pd.Categorical.from_codes(column, dtype=kind) for name, column in codes.items()}
    return pd.DataFrame(columns, rows, copy=False)


def _mean_and_interval(
    ends: tuple[float, float], below: Float[np.ndarray, "cutpoints rows draws"]
) -> Float[np.ndarray, "rows 4 levels"]:
    """Each probability's mean, the ends of its interval, and its least draw."""
    cutpoints, rows, count = below.shape
    # Single precision, once the differences are taken, halves the time to sort them.
    values = np.empty((cutpoints + 1, rows, count), np.float32)
    values[0] = below[0]
    np.subtract(below[1:], below[:-1], out=values[1:-1])
    np.subtract(1, below[-1], out=values[-1])
    # NumPy's vectorised sort is faster than its quantiles.
    values.sort()
    whole, share = np.divmod(np.array(ends) * (count - 1), 1)
    low, high = (values.take(whole.astype(int) + step, axis=-1, mode="clip") for step in (0, 1))
    lower, upper = np.moveaxis(low + share * (high - low), -1, 0)
    mean = np.diff(below.mean(axis=-1), axis=0, prepend=0, append=1)
    return np.stack([mean, lower, upper, values[..., 0]]).transpose(2, 0, 1)


def negative_parts(posterior: Posterior, x: np.ndarray) -> Float[np.ndarray, " rows"]:
    """For each row, the sum of its probabilities that are below zero, on average over the draws."""
    if not posterior.model.layout.nominal_columns:
        return np.zeros(len(x))

    def finish(below: np.ndarray) -> np.ndarray:
        return np.minimum(np.diff(below, axis=0), 0).sum(axis=0).mean(axis=-1)

    return _by_row(posterior.model, 0, thinned(posterior, 0, _CROSSING_DRAWS), x, finish)


def _flag_negative(least: Float[np.ndarray, " rows"], labels: pd.Index) -> None:
    if (negative := least < _NEGATIVE).any():
        warnings.warn(
            f"In {negative.sum():,} of {len(labels):,} rows, first in row {labels[negative.argmax()]}, the "
            "cut-points cross in some draws, which makes a probability negative. The model does not hold "
            "that far from the fitted rows, so do not rely on those predictions.",
            FitWarning,
            stacklevel=2,
        )


def probabilities(
    posterior: Posterior, rows: Rows, most_draws: int, interval: float = INTERVAL
) -> pd.DataFrame:
    model, finish = posterior.model, partial(_mean_and_interval, tails(interval))
    size = 64 * len(rows.labels) * sum(model.layout.n_levels) * len(posterior.quantiles)
    check_result_size(posterior, size, "Predict for fewer rows at a time.")

    def part(index: int, i: int) -> pd.DataFrame:
        levels = posterior.design.outcomes[i].levels
        values = _by_row(model, i, thinned(posterior, index, most_draws), rows.x[i], finish)
        _flag_negative(values[:, 3].min(axis=1), rows.labels)
        columns = pd.MultiIndex(
            [["mean", "lower", "upper"], levels],
            np.divmod(np.arange(3 * len(levels)), len(levels)),
            names=[None, "level"],
        )
        return pd.DataFrame(np.maximum(values[:, :3], 0).reshape(len(values), -1), rows.labels, columns)

    return _table(posterior, part)


def _reaches(model: Model, outcome: int, parameters: Any, quantile: Any, tile: tuple) -> Any:
    x, targets = tile
    return model.cumulative(parameters, quantile, x, outcome) >= targets


def _shares(
    model: Model, outcome: int, draws: Draws, x: np.ndarray, quantile: float
) -> Float[np.ndarray, "rows cutpoints"]:
    """For each row and cut-point, the share of draws whose conditional quantile is below it."""
    first, group = distinct_rows(x)
    # The quantile goes with the rows, so that one compiled program serves a whole sweep.
    rows = x[first], np.full(len(first), quantile)
    # Booleans take less room than probabilities, so these tiles can be larger, which is faster.
    size = tile_rows(len(draws.parameters) * model.layout.n_levels[outcome] // 4 + 1)
    tiles = map_tiles(_reaches, model, (outcome,), draws, rows, size, lambda reached: reached.mean(axis=-1).T)
    return np.concatenate(list(tiles))[group]


def _estimate(
    posterior: Posterior, index: int, outcome: int, rows: Rows, quantile: float
) -> Int[np.ndarray, " rows"]:
    """The conditional quantile at the posterior means."""
    shares = _shares(posterior.model, outcome, at_means(posterior, index), rows.x[outcome], quantile)
    return (shares == 0).sum(axis=1)


def conditional_quantiles(
    posterior: Posterior, rows: Rows, quantile: Any, most_draws: int, interval: float = INTERVAL
) -> pd.DataFrame:
    if quantile is not None and posterior.quantiles != (None,) and not posterior.spec._flexible:
        raise InputError(
            "A quantile model predicts the quantiles that it was fitted at. Leave out `quantile`, "
            'or fit with error="sinh_arcsinh", which implies every quantile.'
        )
    if quantile is not None and not (isinstance(quantile, Real) and 0 < float(quantile) < 1):
        raise InputError(f"quantile cannot be {quantile!r}. Give a fraction between 0 and 1, such as 0.25.")
    low, high = tails(interval)
    _flag_negative(negative_parts(posterior, rows.x[0]), rows.labels)

    def part(index: int, i: int) -> pd.DataFrame:
        target = float(quantile or posterior.quantiles[index] or 0.5)
        shares = _shares(posterior.model, i, thinned(posterior, index, most_draws), rows.x[i], target)
        codes = {
            "estimate": _estimate(posterior, index, i, rows, target),
            "lower": (shares < low).sum(axis=1),
            "upper": (shares < high).sum(axis=1),
        }
        return _as_labels(posterior.design.outcomes[i], codes, rows.labels)

    return _table(posterior, part)


def crossing(posterior: Posterior, data: Any = None, reading: Reading | None = None) -> float:
    if len(posterior.quantiles) < 2:
        raise InputError("Only several quantiles can cross. Fit a list, as in Quantile([0.25, 0.75]).")
    rows = rows_of(posterior, data, reading, labelled=False)
    crossed, highest = np.zeros(len(rows.labels), bool), np.zeros(len(rows.labels), int)
    for quantile, index in sorted((quantile or 0.0, i) for i, quantile in enumerate(posterior.quantiles)):
        estimate = _estimate(posterior, index, 0, rows, quantile)
        crossed |= estimate < highest
        highest = np.maximum(highest, estimate)
    return float(np.average(crossed, weights=rows.weights))


def _simulate(
    model: Model, draws: Draws, x: tuple[np.ndarray, ...], size: int, seed: int, stream: int
) -> Iterator[Int[np.ndarray, "outcomes draws rows"]]:
    """New values of a single outcome for each tile of `x`."""
    rng = np.random.default_rng([seed, stream])
    for below in map_tiles(cumulative, model, (0,), draws, x[0], size):
        yield (rng.random(below.shape[1:]) > below).sum(axis=0, dtype=np.int8).T[None]


def simulated_codes(
    model: Model, draws: Draws, x: tuple[np.ndarray, ...], seed: Any
) -> Int[np.ndarray, "outcomes draws rows"]:
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed cannot be {seed!r}. Give a whole number, 0 or more.")
    simulate: Callable = _simulate
    if is_compiled(model, len(draws.parameters) * len(x[0])):
        from ordqr_jax._results.computed import compiled

        simulate = compiled.simulate
    count, size = len(x[0]), tile_rows(len(draws.parameters) * max(model.layout.n_levels))
    # A stream is named by the quantile itself, so a quantile draws the same alone as in any sweep.
    tiles = simulate(model, draws, x, size, int(seed), int(np.nan_to_num(draws.quantile) * 1e9 + 0.5))
    codes = np.empty((len(x), len(draws.parameters), count), np.int8)
    for start, tile in zip(range(0, count, size), tiles, strict=True):
        codes[:, :, start : start + size] = tile[:, :, : count - start]
    return codes


def simulated(posterior: Posterior, rows: Rows, most_draws: int, seed: Any) -> pd.DataFrame:
    draws = [thinned(posterior, index, most_draws) for index in range(len(posterior.quantiles))]
    size = 2 * len(rows.labels) * len(rows.x) * len(draws) * len(draws[0].parameters)
    check_result_size(posterior, size, "Ask for fewer draws, or fewer rows at a time.")
    _flag_negative(negative_parts(posterior, rows.x[0]), rows.labels)
    codes = [simulated_codes(posterior.model, one, rows.x, seed) for one in draws]

    def part(index: int, i: int) -> pd.DataFrame:
        table = _as_labels(posterior.design.outcomes[i], dict(enumerate(codes[index][i])), rows.labels)
        return table.rename_axis(columns="draw")

    return _table(posterior, part, axis=1)
