"""Covariate effects: the average change in each level's probability, draw by draw."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ordqr_jax._engine.compiled.batch import Plan, map_lanes, replicate
from ordqr_jax._engine.compiled.programs import stream_key
from ordqr_jax._models.base import Model
from ordqr_jax._results.computed.changes import Effect, contrast
from ordqr_jax._results.computed.tiles import (
    DRAWS,
    TILE_ROWS,
    Draws,
    at_level,
    check_count,
    distinct_rows,
    each_draw,
    map_tiles,
    thinned,
)
from ordqr_jax._results.posterior import Posterior

# Names the prior's random stream, apart from the samplers'.
_PRIOR_STREAM = 100


def _weighted_sum(model: Model, outcome: int, draws: Draws, tile: tuple, common: None) -> Array:
    x, weights = tile
    return each_draw(
        lambda one: model.cumulative(one, draws.quantile, x, outcome) @ weights, draws.parameters
    )


def level_totals(
    model: Model, outcome: int, draws: Draws, x: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "draws levels"]:
    """Each level's probability, summed over the rows of `x` with weights that may be negative."""
    first, group = distinct_rows(x)
    padding = -len(first) % TILE_ROWS
    rows = x[np.pad(first, (0, padding))], np.pad(np.bincount(group, weights), (0, padding))
    below = sum(map_tiles(_weighted_sum, (model, outcome), draws, rows, TILE_ROWS))
    return np.diff(below, axis=1, prepend=0, append=weights.sum())


def average_change(
    model: Model, outcome: int, draws: Draws, before: np.ndarray, after: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "draws levels"]:
    moved = (before != after).any(axis=1)
    if not moved.any():
        return np.zeros((len(draws.parameters), model.layout.n_levels[outcome]))
    shares = weights[moved] / weights.sum()
    x = np.concatenate([after[moved], before[moved]])
    return level_totals(model, outcome, draws, x, np.concatenate([shares, -shares]))


def _sample_prior(model: Model, count: int, item: tuple, lane: None, seed: Array) -> Array:
    problem, stream = item
    keys = jax.random.split(stream_key(seed, *stream, _PRIOR_STREAM), count)
    return jax.vmap(model.sample_prior, (0, None))(keys, problem)


def prior_draws(posterior: Posterior, level: int, count: int) -> Draws:
    posterior.require("prior")
    batch, static = posterior.batch, (posterior.model, check_count(count))
    items, seed = replicate((batch.problem, batch.streams)), np.int64(posterior.seed)
    parameters = map_lanes(_sample_prior, static, items, np.array([level]), None, seed, shape=Plan(1, 1))
    return at_level(posterior, level, parameters[0])


def effect_records(
    posterior: Posterior, effects: Sequence[Effect], draws: int = DRAWS
) -> list[list[dict[str, Any]]]:
    """For each quantile level, one record for each effect, outcome and level of the outcome."""
    posterior.require("predictions")
    outcomes = posterior.design.outcomes
    records: list[list[dict[str, Any]]] = [[] for _ in posterior.quantiles]
    for effect in effects:
        before, after, weights = contrast(posterior.design, effect)
        for level, found in enumerate(records):
            chosen = (prior_draws if effect.prior else thinned)(posterior, level, draws)
            for i, outcome in enumerate(outcomes):
                change = average_change(posterior.model, i, chosen, before[i], after[i], weights)
                names = {"name": effect.name} | ({"outcome": outcome.name} if len(outcomes) > 1 else {})
                found += [
                    names | {"level": label} | _statistics(values)
                    for label, values in zip(outcome.levels, change.T, strict=True)
                ]
    return records


def _statistics(values: Float[np.ndarray, " draws"]) -> dict[str, float]:
    lower, upper = np.quantile(values, [0.025, 0.975]).tolist()
    return {"mean": float(values.mean()), "sd": float(values.std()), "lower": lower, "upper": upper}


def effects_table(quantiles: Sequence[float | None], records: Sequence[list[dict[str, Any]]]) -> pd.DataFrame:
    """The records indexed by effect and level, and by quantile level and outcome where there are several."""
    rows = [
        ({"quantile": quantile} if len(quantiles) > 1 else {}) | record
        for quantile, found in zip(quantiles, records, strict=True)
        for record in found
    ]
    table = pd.DataFrame(rows).rename(columns={"name": "effect"})
    keys = [key for key in ("quantile", "effect", "outcome", "level") if key in table]
    # Index levels in order of appearance, so that `unstack` does not put the outcome's in alphabetical order.
    codes, levels = zip(*(pd.factorize(table[key]) for key in keys), strict=True)
    return table.drop(columns=keys).set_axis(pd.MultiIndex(levels, codes, names=keys))
