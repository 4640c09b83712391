"""Predictions and effects for particular groups, in place of the average over their population.

Each function gives a view of the posterior whose draws include those groups' effects, and whose model adds
them. Everything that predicts from a posterior then works on the view as it is.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr_jax._data.columns.ids import read_ids
from ordqr_jax._data.design.grouping import Grouping, combine
from ordqr_jax._errors import FitWarning, InputError, suggestion
from ordqr_jax._numerics.normal import normal_quantile
from ordqr_jax._results.computed.changes import Effect
from ordqr_jax._results.computed.effects import Records, effect_records
from ordqr_jax._results.computed.group_effects import effect_draws, entropy, require_groups
from ordqr_jax._results.computed.predictions import Rows, rows_of
from ordqr_jax._results.computed.tiles import DRAWS, check_result_size, thinned

if TYPE_CHECKING:
    from jaxtyping import Int

    from ordqr_jax._data import Design, Reading
    from ordqr_jax._results.posterior import Posterior


class _Chosen(NamedTuple):
    """Of one grouping: the codes of some groups that the fit saw, and how many new ones follow them."""

    seen: Int[np.ndarray, " seen"]
    new: int = 0

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.seen) + self.new


def for_group(posterior: Posterior, group: Any, most: int) -> Posterior:
    """The view for an id or a mapping from id columns to ids, or with None the posterior itself."""
    if group is None:
        return posterior
    return _view(posterior, find_group(posterior.design, group), most)


def find_group(design: Design, group: Any) -> list[_Chosen]:
    """Refuses a bad id, and warns of one that the fit has not seen."""
    ids, chosen = _ids(design, group), []
    for grouping, codes in zip(design.groups, design.group_codes(pd.DataFrame([ids])), strict=True):
        chosen.append(
            _Chosen(np.zeros(0, int)) if codes is None else _Chosen(codes[codes >= 0], int(codes[0] < 0))
        )
        if chosen[-1].new:
            label = ":".join(str(ids[name]) for name in grouping.ids)
            _say(f"The fit has not seen {grouping.name} {label!r}, so its effects are a new draw")
    return chosen


def records_for_groups(posterior: Posterior, effects: Sequence[Effect], interval: float) -> Records:
    """The effects of a config, each of which may name a group."""
    records: Records = [[] for _ in posterior.quantiles]
    for group, own in groupby(effects, lambda effect: effect.group):
        # The command has warned of an unseen group before it sampled.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            view = for_group(posterior, group, DRAWS)
        found = effect_records(view, list(own), interval=interval)
        for known, more in zip(records, found, strict=True):
            known += more
    return records


def with_rows(
    posterior: Posterior, data: Any, reading: Reading | None, group: Any, most: int
) -> tuple[Posterior, Rows]:
    """The view and the rows to predict for. With `group=True` each row is in its own group."""
    rows, design = rows_of(posterior, data, reading), posterior.design
    if group is not True:
        return for_group(posterior, None if group is False else group, most), rows
    require_groups(design)
    each = (
        [grouping.codes for grouping in design.groups] if data is None else design.group_codes(data, reading)
    )
    chosen, numbers = [], []
    for grouping, codes in zip(design.groups, each, strict=True):
        if codes is None:
            raise InputError(
                f"group=True needs the ids in {' and '.join(map(repr, grouping.ids))}. Add them, "
                "or leave out group to average over the population of groups."
            )
        seen, is_new = np.unique(codes[codes >= 0]), codes < 0
        own, new = np.searchsorted(seen, codes), _new_groups(design, grouping, data, reading, is_new)
        own[is_new] = len(seen) + new
        chosen.append(_Chosen(seen, int(new.max(initial=-1)) + 1))
        numbers += [own] * (chosen[-1].count > 1)
        if is_new.any():
            _say(
                f"In {is_new.sum():,} of {len(codes):,} rows, first in row {rows.labels[is_new.argmax()]}, "
                f"the fit has not seen the group of {grouping.name!r}. Its effects are a new draw"
            )
    return _view(posterior, chosen, most), rows._replace(x=(np.column_stack([rows.x[0], *numbers]),))


def _say(text: str) -> None:
    warnings.warn(f"{text} from the population of groups.", FitWarning, stacklevel=4)


def _ids(design: Design, group: Any) -> dict[str, Any]:
    require_groups(design)
    columns = list(dict.fromkeys(name for grouping in design.groups for name in grouping.ids))
    example = f"as in group={{{columns[0]!r}: {design.groups[0].labels[0]!r}}}"
    if not isinstance(group, Mapping):
        if len(columns) > 1 or isinstance(group, bool):
            raise InputError(
                f"group cannot be {group!r:.60} here. Name a column of ids and one id, {example}."
            )
        group = {columns[0]: group}
    for name, label in group.items():
        if name not in columns:
            raise InputError(f"The formula has no groups of {name!r}. {suggestion(str(name), columns)}")
        if not pd.api.types.is_scalar(label) or pd.isna(label):
            raise InputError(f"The id in {name!r} cannot be {label!r:.60}. Give one id, {example}.")
        if not any(name in grouping.ids and set(grouping.ids) <= set(group) for grouping in design.groups):
            whole = next(grouping.ids for grouping in design.groups if name in grouping.ids)
            raise InputError(
                f"{name!r} alone does not name a group. Give an id for each of: {', '.join(whole)}."
            )
    if not group:
        raise InputError(f"group is empty. Leave it out, or name an id, {example}.")
    return dict(group)


def _new_groups(
    design: Design, grouping: Grouping, data: Any, reading: Any, is_new: np.ndarray
) -> np.ndarray:
    """Numbers the unseen groups of those rows from 0. A row without an id is a group by itself."""
    if not is_new.any():
        return np.zeros(0, int)
    columns = design.coding.open(data, grouping.ids, reading)
    codes = [read_ids(columns, name).cat.codes.to_numpy(int)[is_new] for name in grouping.ids]
    alone = np.any(np.array(codes) < 0, axis=0) * np.arange(1, is_new.sum() + 1)
    return combine([*codes, alone])[0]


def _view(posterior: Posterior, chosen: list[_Chosen], most: int) -> Posterior:
    from ordqr_jax._models.grouped.given import Given

    model: Any = posterior.model
    width = sum(len(g.effects) * own.count for g, own in zip(posterior.design.groups, chosen, strict=True))
    count, each = len(thinned(posterior, 0, most).parameters), []
    check_result_size(
        posterior, 24 * len(posterior.quantiles) * count * width, "Ask for fewer draws, or fewer groups."
    )
    # Each new group gets evenly spread normal values in its own order, which keeps averages steady.
    spread = normal_quantile((np.arange(count) + 0.5) / count)[:, None, None]
    for index in range(len(posterior.quantiles)):
        population, wanted = thinned(posterior, index, most).parameters, [own.seen for own in chosen]
        seen = effect_draws(posterior, index, most, wanted) if any(map(len, wanted)) else None
        rng, root, columns = (
            np.random.default_rng(entropy(posterior, index, 2)),
            model.raw_root(population),
            [],
        )
        for number, (part, own) in enumerate(zip(model.covariance.parts, chosen, strict=True)):
            block = root[:, part, part]
            new = block @ rng.permuted(np.tile(spread, (1, block.shape[1], own.new)), axis=0)
            columns.append(
                (new if seen is None else np.concatenate([seen[number], new], axis=2)).reshape(count, -1)
            )
        each.append(np.hstack([population, *columns])[None])
    view: Any = copy.copy(posterior)
    view.run, view.model = (
        replace(posterior.run, draws=np.stack(each)),
        Given(model, tuple(own.count for own in chosen)),
    )
    return view
