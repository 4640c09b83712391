"""Which group each row belongs to, and whether the groups' effects can be estimated."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.columns.ids import find_ids, read_ids
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.formulas import INTERCEPT
from ordqr_jax._data.formulas.terms import GroupTerm
from ordqr_jax._data.labels import Label, as_label, codes_of, listing
from ordqr_jax._errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Int

_FEW_GROUPS = 5
# A slope's column gets a warning if its mean is this many of its sds from 0, and is refused past the second.
_FAR, _TOO_FAR = 6, 50


@dataclass(frozen=True, eq=False)
class Grouping:
    """One way to group the rows, with the effects that differ between its groups."""

    name: str
    labels: tuple[Label, ...]
    # Positions in `labels`. Every group has a row.
    codes: Int[np.ndarray, " rows"]
    effects: tuple[str, ...]
    # Whether there are correlations to estimate, which takes two effects or more.
    correlated: bool
    # The columns whose values together name a group.
    ids: tuple[str, ...] = ()


def groupings(
    terms: Sequence[GroupTerm], effects: Sequence[tuple[str, ...]], table: pd.DataFrame
) -> tuple[Grouping, ...]:
    """One for each group term, except that terms on the same ids are joined if none has correlations."""
    found: list[Grouping] = []
    for term, names in zip(terms, effects, strict=True):
        correlated = term.correlated and len(names) > 1
        if not found or found[-1].ids != term.ids:
            labels, codes = _groups([table[name] for name in term.ids])
            found.append(Grouping(":".join(term.ids), labels, codes, names, correlated, term.ids))
        elif correlated or found[-1].correlated:
            found.append(replace(found[-1], effects=names, correlated=correlated))
        else:
            found[-1] = replace(found[-1], effects=found[-1].effects + names)
    return tuple(found)


def combine(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, from 0 and in sorted order, for the columns' codes together; and a row of each."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = pd.factorize(codes * (int(column.max()) + 2) + column, sort=True)[0]
    examples = np.empty(codes.max() + 1, int)
    examples[codes] = np.arange(len(codes))
    return codes.astype(np.int32), examples


def _groups(columns: list[pd.Series]) -> tuple[tuple[Label, ...], np.ndarray]:
    factors = [pd.Categorical(column) for column in columns]
    codes, examples = combine([factor.codes for factor in factors])
    parts = [map(as_label, factor[examples].tolist()) for factor in factors]
    if len(parts) == 1:
        return tuple(parts[0]), codes
    return tuple(":".join(map(str, labels)) for labels in zip(*parts, strict=True)), codes


def new_group_codes(
    grouping: Grouping, columns: Columns, fitted: pd.DataFrame, covariates: Collection[str]
) -> np.ndarray | None:
    """The groups of new rows. A row with an unseen or a missing id gets -1."""
    if not all(map(columns.source.has, grouping.ids)):
        return None
    examples = combine([grouping.codes])[1]
    both = []
    for name in grouping.ids:
        old = pd.Categorical(fitted[name])
        places = find_ids(read_ids(columns, name), old.categories, codes_of(fitted[name]), name in covariates)
        both.append(np.concatenate([old.codes[examples], places]))
    keys = combine(both)[0]
    return pd.Index(keys[: len(examples)]).get_indexer(keys[len(examples) :]).astype(np.int32)


def check_groups(groups: Sequence[Grouping], x: np.ndarray) -> list[str]:
    """Refuse effects that the data cannot show, and return warnings. `x` ends with the effects' columns."""
    warnings = []
    start = x.shape[1] - sum(len(group.effects) for group in groups)
    for group in groups:
        warnings += _check_counts(group)
        together = [effect for other in groups if other.ids == group.ids for effect in other.effects]
        if len(set(together)) < len(together):
            raise InputError(
                f"The effect {max(together, key=together.count)!r} is in two group terms on {group.name!r}. "
                f"Name it once: (t | {group.name}) has an intercept, and (0 + t | {group.name}) has none."
            )
        examples = combine([group.codes])[1]
        for effect, column in zip(group.effects, x[:, start:].T, strict=False):
            if effect == INTERCEPT:
                continue
            if (column != column[examples][group.codes]).any():
                warnings += _check_origin(group.name, effect, column) if INTERCEPT in together else []
                continue
            problem = f"{effect!r} never varies within a group of {group.name!r}"
            if INTERCEPT in together or not column.any():
                raise InputError(f"{problem}, so no group has a slope on it. Take it out of the group term.")
            warnings.append(f"{problem}, so its effect acts as an intercept whose spread depends on it.")
        start += len(group.effects)
    for one, other in itertools.combinations(groups, 2):
        alike = len(one.labels) == len(other.labels) and set(one.effects) & set(other.effects)
        if alike and len(combine([one.codes, other.codes])[1]) == len(one.labels):
            raise InputError(
                f"{one.name!r} and {other.name!r} make the same groups, so their effects cannot be told "
                "apart. Keep one of them."
            )
    return warnings


def _check_origin(name: str, effect: str, column: np.ndarray) -> list[str]:
    """Far from 0, as a calendar year is, intercepts and slopes correlate more closely than a prior allows."""
    distance = abs(column.mean()) / column.std()
    # A dummy that is mostly 1 still has rows at 0.
    if distance < _FAR or column.min() <= 0 <= column.max():
        return []
    text = (
        f"A group of {name!r} has its intercept where {effect!r} is 0, which is {distance:,.0f} sds from its "
        "mean, so the prior would distort how much the slopes differ. Centre it in the group term, as in "
        f"I({effect} {'-' if column.mean() > 0 else '+'} {float(f'{abs(column.mean()):.4g}'):g})."
    )
    if distance > _TOO_FAR:
        raise InputError(text)
    return [text]


def _check_counts(group: Grouping) -> list[str]:
    name, count = group.name, len(group.labels)
    if count == 1:
        raise InputError(
            f"{name!r} has only one group, {listing(group.labels)}, in the rows used. "
            "Leave out its group term."
        )
    if count == len(group.codes):
        raise InputError(
            f"{name!r} has only one row in each of its {count:,} groups, so a group's effect cannot be told "
            "from the error. Leave out its group term, or give the table a row for each observation."
        )
    limits.check_groups(name, count, len(group.effects))
    if count < _FEW_GROUPS:
        return [f"{name!r} has only {count} groups, so the prior largely decides how much they differ."]
    return []
