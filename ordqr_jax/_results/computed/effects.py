"""Averages of each level's probability over rows, and changes in them, draw by draw."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr_jax._data.labels import listing
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._results.computed.changes import Average, Effect, average_of, groups_of
from ordqr_jax._results.computed.intervals import INTERVAL, described, tails
from ordqr_jax._results.computed.predictions import negative_parts
from ordqr_jax._results.computed.tiles import (
    DRAWS,
    TILE_ROWS,
    Draws,
    at_quantile,
    check_count,
    distinct_rows,
    map_tiles,
    thinned,
)

if TYPE_CHECKING:
    from jaxtyping import Float

    from ordqr_jax._models.base import Model
    from ordqr_jax._results.posterior import Posterior

# For each quantile, one record for each average, group, outcome and level.
Records = list[list[dict[str, Any]]]
# `level_totals` for one model, outcome and set of draws.
Totals = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Negative probabilities that average less than this do not show in an effect.
_NEGLIGIBLE = 1e-3


def _weighted_sum(model: Model, outcome: int, parameters: Any, quantile: Any, tile: tuple) -> Any:
    x, weights = tile
    return model.cumulative(parameters, quantile, x, outcome) @ weights


def level_totals(
    model: Model, outcome: int, draws: Draws, x: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "draws levels"]:
    """Each level's probability, summed over the rows of `x` with these weights."""
    first, group = distinct_rows(x)
    # The last row weighs nothing, because copies of it may fill up the last tile.
    rows = x[np.append(first, 0)], np.append(np.bincount(group, weights), 0)
    below: Any = sum(map_tiles(_weighted_sum, model, (outcome,), draws, rows, TILE_ROWS))
    return np.diff(below.T, axis=1, prepend=0, append=weights.sum())


def _remembering(totals: Totals) -> Totals:
    """Most effects start from the data as they are, and that half of their work is then done once."""
    known: dict[bytes, np.ndarray] = {}

    def remembered(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        key = hashlib.sha256(x.tobytes() + weights.tobytes()).digest()
        if key not in known:
            known[key] = totals(x, weights)
        return known[key]

    return remembered


def _change(totals: Totals, before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    moved = (before != after).any(axis=1)
    # One row is always kept, so that no change at all gives zeros of the right shape.
    moved[0] = True
    return totals(after[moved], weights[moved]) - totals(before[moved], weights[moved])


def average_change(
    model: Model, outcome: int, draws: Draws, before: np.ndarray, after: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "draws levels"]:
    return _change(partial(level_totals, model, outcome, draws), before, after, weights / weights.sum())


def prior_draws(posterior: Posterior, index: int, count: int) -> Draws:
    posterior.require("prior")
    count = check_count(count)
    from ordqr_jax._results.computed.compiled import sample_prior

    return at_quantile(posterior, index, sample_prior(posterior, index, count))


def effect_records(
    posterior: Posterior, effects: Sequence[Effect], draws: int = DRAWS, **options: Any
) -> Records:
    """`options` are those of `average_records`."""
    averages = (average_of(posterior.design, effect) for effect in effects)
    return average_records(posterior, averages, draws, **options)


def average_records(
    posterior: Posterior,
    averages: Iterable[Average],
    draws: int,
    *,
    by: str | None = None,
    contrast: bool = False,
    interval: float = INTERVAL,
) -> Records:
    """Each average over its rows, or within each group of `by`. `contrast` subtracts the first group's."""
    posterior.require("predictions")
    tails(interval)
    if not isinstance(contrast, bool) or (contrast and by is None):
        raise InputError('A contrast is between groups. Give contrast=True with a column, as in by="sex".')
    design = posterior.design

    @cache
    def totals(index: int, outcome: int, prior: bool) -> Totals:
        chosen = (prior_draws if prior else thinned)(posterior, index, draws)
        return _remembering(partial(level_totals, posterior.model, outcome, chosen))

    records: Records = [[] for _ in posterior.quantiles]
    crossed: list[Any] = []
    for average in averages:
        if _has_negative_parts(posterior, average):
            crossed += average.keys.values()
        groups = groups_of(design, by, average.chosen, least=2 if contrast else 1)
        for index, found in enumerate(records):
            each = [totals(index, i, average.prior) for i in range(len(design.outcomes))]
            values = {
                label: list(_evaluated(average, each, design.weights[average.chosen], members))
                for label, members in groups.items()
            }
            for label, by_outcome in (_less_the_first(values) if contrast else values).items():
                keys = average.keys | ({} if by is None else {"group": label})
                found += _described(posterior, keys, by_outcome, interval)
    if crossed:
        warnings.warn(
            f"For {listing(crossed)}, the cut-points cross in some rows, which makes probabilities negative. "
            "The model does not hold that far from the fitted rows, so do not rely on those figures.",
            FitWarning,
            stacklevel=3,
        )
    return records


def _has_negative_parts(posterior: Posterior, average: Average) -> bool:
    weights, sides = posterior.design.weights[average.chosen], filter(None, (average.after, average.before))
    return any(np.average(negative_parts(posterior, x[0]), weights=weights) < -_NEGLIGIBLE for x in sides)


def _evaluated(
    average: Average, each: list[Totals], weights: np.ndarray, members: np.ndarray
) -> Iterator[Float[np.ndarray, "draws levels"]]:
    shares = (weights / average.step)[members] / weights[members].sum()
    for i, totals in enumerate(each):
        if average.before is None:
            yield totals(average.after[i][members], shares)
        else:
            yield _change(totals, average.before[i][members], average.after[i][members], shares)


def _less_the_first(values: dict[Any, list[np.ndarray]]) -> dict[Any, list[np.ndarray]]:
    (first, base), *others = values.items()
    return {f"{label} vs {first}": list(map(np.subtract, own, base)) for label, own in others}


def _described(
    posterior: Posterior, keys: dict[str, Any], by_outcome: list[np.ndarray], interval: float
) -> Iterator[dict[str, Any]]:
    for outcome, draws in zip(posterior.design.outcomes, by_outcome, strict=True):
        names = keys | ({"outcome": outcome.name} if len(by_outcome) > 1 else {})
        figures = described(draws, interval)
        for j, level in enumerate(outcome.levels):
            yield names | {"level": level} | {key: float(values[j]) for key, values in figures.items()}


def effects_table(quantiles: Sequence[float | None], records: Records) -> pd.DataFrame:
    """The records, indexed by all that tells them apart."""
    rows = [
        ({"quantile": quantile} if len(quantiles) > 1 else {}) | record
        for quantile, found in zip(quantiles, records, strict=True)
        for record in found
    ]
    table = pd.DataFrame(rows).rename(columns={"name": "effect"})
    keys = [key for key in ("quantile", "effect", "value", "group", "outcome", "level") if key in table]
    # Index levels in order of appearance, so that `unstack` does not put the outcome's in alphabetical order.
    codes, levels = zip(*(pd.factorize(table[key]) for key in keys), strict=True)
    return table.drop(columns=keys).set_axis(pd.MultiIndex(levels, codes, names=keys))
