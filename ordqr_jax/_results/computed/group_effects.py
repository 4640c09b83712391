"""Each group's effects. A fit keeps none: they are drawn when asked for, given each draw of the population.

The fit's seed fixes them, so a saved fit gives the same ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr_jax._engine.score import to_positions
from ordqr_jax._errors import InputError
from ordqr_jax._numerics.arrays import select
from ordqr_jax._numerics.cores import one_blas_thread
from ordqr_jax._results.computed.frames import joined
from ordqr_jax._results.computed.intervals import described, tails
from ordqr_jax._results.computed.tiles import check_result_size, thinned

if TYPE_CHECKING:
    from jaxtyping import Float

    from ordqr_jax._data import Design
    from ordqr_jax._results.posterior import Posterior

# With this many, the Monte Carlo error of a group's mean is about 3% of its sd.
GROUP_DRAWS = 1000
_STREAM = 102
_GROUPS_AT_ONCE = 4096


def require_groups(design: Design) -> None:
    if not design.groups:
        raise InputError("This fit has no groups. Add a term such as (1 | id) to the formula.")


def entropy(posterior: Posterior, index: int, *names: int) -> list[int]:
    """Names a random stream by the quantile itself, so that it draws the same alone as in any sweep."""
    return [posterior.seed, *posterior.batch.streams[index].tolist(), _STREAM, *names]


def effect_draws(
    posterior: Posterior, index: int, most: int, wanted: Sequence[np.ndarray] | None = None
) -> list[Float[np.ndarray, "draws effects groups"]]:
    """For each grouping, at the draws that `thinned` gives. `wanted` picks distinct groups of each."""
    require_groups(posterior.design)
    model: Any = posterior.model
    batch, groups, parameters = (
        posterior.batch,
        posterior.design.groups,
        thinned(posterior, index, most).parameters,
    )
    everyone = [np.arange(len(grouping.labels)) for grouping in groups]
    wanted = wanted or everyone
    drawn = zip(groups, wanted if model.by_values else everyone, strict=True)
    size = 8 * len(parameters) * sum(len(grouping.effects) * len(own) for grouping, own in drawn)
    check_result_size(posterior, size, "Ask for fewer draws.")
    positions, problem = (
        to_positions(batch, parameters[None], np.array([index])),
        select(batch.problem, index),
    )
    if model.by_values:
        with one_blas_thread():
            found = [model.draw_effects(problem, positions[0], wanted[0], entropy(posterior, index))]
    else:
        found = [
            each[..., own] for each, own in zip(_compiled(posterior, index, positions), wanted, strict=True)
        ]
    for each in found:
        each *= model.sigma(problem, positions[0])[..., None]
    return found


def _compiled(posterior: Posterior, index: int, positions: np.ndarray) -> list[np.ndarray]:
    from ordqr_jax._engine.compiled.batch import Plan, map_lanes, replicate

    items, seed = replicate((posterior.batch.problem, posterior.batch.streams)), np.int64(posterior.seed)
    found = map_lanes(_draw, (posterior.model,), items, np.array([index]), positions, seed, shape=Plan(1, 1))
    return [each[0] for each in found]


def _draw(model: Any, item: tuple, positions: Any, seed: Any) -> Any:
    from ordqr_jax._engine.compiled.programs import stream_key

    problem, stream = item
    return model.draw_effects(problem, positions, stream_key(seed, *stream, _STREAM))


def _labels(design: Design) -> pd.MultiIndex:
    """In the order of the draws. Levels keep that order, since several groupings' labels may not sort."""
    keys = [(g.name, effect, label) for g in design.groups for effect in g.effects for label in g.labels]
    codes, levels = zip(
        *(pd.factorize(np.array(each, object)) for each in zip(*keys, strict=True)), strict=True
    )
    return pd.MultiIndex(
        [pd.Index(level.tolist()) for level in levels], codes, names=["grouping", "effect", "group"]
    )


def _flat_draws(posterior: Posterior, index: int, most: int) -> Float[np.ndarray, "draws effects"]:
    each = [own.reshape(len(own), -1) for own in effect_draws(posterior, index, most)]
    return each[0] if len(each) == 1 else np.hstack(each)


def effects_of_groups(posterior: Posterior, most: int, interval: float) -> pd.DataFrame:
    require_groups(design := posterior.design)
    tails(interval)
    labels, tables = _labels(design), []
    rows = np.concatenate([np.tile(np.bincount(g.codes), len(g.effects)) for g in design.groups])
    for index in range(len(posterior.quantiles)):
        draws = _flat_draws(posterior, index, most)
        parts = np.array_split(draws, -(-len(labels) // _GROUPS_AT_ONCE), axis=1)
        table = pd.concat([pd.DataFrame(described(part.astype(float), interval)) for part in parts])
        tables.append(table.set_axis(labels).assign(rows=rows))
    return joined(posterior.quantiles, tables, "quantile")


def group_records(posterior: Posterior, interval: float) -> list[list[dict[str, Any]]]:
    """For each quantile, the rows of `effects_of_groups`."""
    rows: Any = effects_of_groups(posterior, GROUP_DRAWS, interval).reset_index()
    records = rows.drop(columns="quantile", errors="ignore").to_dict("records")
    size = len(records) // len(posterior.quantiles)
    return [records[start : start + size] for start in range(0, len(records), size)]


def draws_of_groups(posterior: Posterior, most: int) -> pd.DataFrame:
    require_groups(posterior.design)
    labels = _labels(posterior.design)
    chains, length = posterior.run.draws.shape[1:3]
    count = len(thinned(posterior, 0, most).parameters)
    check_result_size(posterior, 8 * len(posterior.quantiles) * count * len(labels), "Ask for fewer draws.")
    rows = pd.MultiIndex.from_arrays(
        np.divmod(np.arange(count) * (chains * length) // count, length), names=["chain", "draw"]
    )
    tables = [
        pd.DataFrame(_flat_draws(posterior, i, most), rows, labels) for i in range(len(posterior.quantiles))
    ]
    return joined(posterior.quantiles, tables, "quantile")
