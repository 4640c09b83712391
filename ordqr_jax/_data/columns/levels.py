"""The order of an outcome's levels, and each row's place in it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.columns.cells import as_factor, check_no_stray_words, without_unused
from ordqr_jax._data.columns.likely_order import likely_order
from ordqr_jax._data.columns.non_answers import far_codes, is_non_answer, non_answer_warning
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.labels import (
    Label,
    LabelIndex,
    as_label,
    fold,
    label_key,
    listing,
    names_of,
    row_name,
    split_labels,
)
from ordqr_jax._data.numerals import MISSING_WORDS
from ordqr_jax._data.options import option
from ordqr_jax._errors import InputError, suggestion


def given_levels(levels: Any) -> list[Label]:
    """The user's order as a checked list."""
    if isinstance(levels, set | frozenset) or not hasattr(levels, "__iter__"):
        raise InputError(f"levels must be a list of labels from lowest to highest, not {levels!r}.")
    labels = [as_label(label) for label in (split_labels(levels) if isinstance(levels, str) else levels)]
    if not 2 <= len(labels) <= limits.MAX_OUTCOME_LEVELS:
        raise InputError(
            f"levels must name from 2 to {limits.MAX_OUTCOME_LEVELS} levels, not {len(labels):,}."
        )
    keys = [key if not isinstance(key := label_key(label), str) else label for label in labels]
    if repeated := [label for label, key in zip(labels, keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f"levels names the same level more than once: {listing(repeated)}. Name each once.")
    return labels


def code_outcome(
    column: pd.Series, given: list[Label] | None, columns: Columns, computed: bool
) -> tuple[tuple[Label, ...], np.ndarray]:
    """The levels from lowest to highest, and each row's position among them (-1 where it is missing)."""
    name = str(column.name)
    value_labels = {} if computed else columns.labels(name)
    if column.dtype == float and np.isinf(column.to_numpy()).any():
        row = row_name(column.index, int(np.argmax(np.isinf(column))))
        raise InputError(f"The outcome {name!r} is infinite in {row}. Correct it or leave it blank.")
    found = as_factor(column)
    seen = without_unused(found)
    if given is None and column.dtype != float and columns.is_text(name):
        check_no_stray_words(
            column,
            "If the text is a level, give every level in order with --levels.",
            columns.source.reading.decimal,
        )
    # With an order given, several spellings may share a level.
    if given is None or len(seen.categories) > 10 * limits.MAX_OUTCOME_LEVELS:
        _check_count(name, len(seen.categories), column)
    if given is not None:
        levels, codes = _match(column, seen, given, value_labels, columns)
    elif found.ordered:
        levels, codes = [as_label(label) for label in found.categories], found.codes
    elif pd.api.types.is_numeric_dtype(seen.categories):
        levels, codes = _numeric_order(column, seen, value_labels, columns)
    elif all(not isinstance(label_key(label), str) for label in seen.categories):
        levels, codes = _match(
            column, seen, sorted({label_key(label) for label in seen.categories}), {}, columns
        )
    else:
        raise InputError(_order_needed(column, value_labels))
    _check_count(name, len(levels), column)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    if (counts > 0).sum() < 2:
        raise _one_level(name, [level for level, count in zip(levels, counts, strict=True) if count])
    columns.warnings += _doubts(name, levels, counts, stated=given is not None)
    columns.warnings += _non_answers(name, levels, value_labels, stated=given is not None)
    return tuple(levels), codes.astype(np.int32)


def _doubts(name: str, levels: list[Label], counts: np.ndarray, stated: bool) -> list[str]:
    doubts = []
    if unused := [level for level, count in zip(levels, counts, strict=True) if not count]:
        lost = {"None", *MISSING_WORDS} & set(unused)
        doubts.append(
            f"No row used has {name!r} at the level {listing(unused)}. It keeps its place, "
            "and the prior decides its cut-point; give levels without it to drop it."
            + " pandas.read_csv takes that label as missing unless keep_default_na=False."
            * bool(lost)
        )
    if not stated and len(levels) > 15 and (counts == 1).mean() > 0.75 and counts.sum() < 2 * len(levels):
        doubts.append(f"{name!r} has {len(levels)} levels in {counts.sum()} rows, so it looks continuous.")
    return doubts


def _one_level(name: str, seen: Sequence[Any]) -> InputError:
    what = f"only one level, {listing(seen)}," if len(seen) else "no value"
    return InputError(f"The outcome {name!r} has {what} in the rows used. A fit needs at least two levels.")


def _check_count(name: str, count: int, column: pd.Series) -> None:
    if count < 2:
        raise _one_level(name, list(column.dropna().unique()))
    if count > limits.MAX_OUTCOME_LEVELS:
        raise InputError(
            f"The outcome {name!r} has {count:,} distinct values, more than the limit of "
            f"{limits.MAX_OUTCOME_LEVELS} levels. It looks continuous: group it into ordered levels, "
            "or use a model for continuous outcomes."
        )


def _numeric_order(
    column: pd.Series, seen: pd.Categorical, value_labels: dict[Any, str], columns: Columns
) -> tuple[list[Label], np.ndarray]:
    missing = columns.missing_codes(str(column.name)) if value_labels else set()
    missing |= set(far_codes([*seen.categories, *value_labels]))
    # A labelled code that never occurs is a level too, unless it is there for non-answers.
    declared = [
        code
        for code, text in value_labels.items()
        if not isinstance(code, str)
        and not is_non_answer(text)
        and not {label_key(code), label_key(text)} & missing
    ]
    values = sorted({*seen.categories, *declared})
    return names_of(values, value_labels), np.append(np.searchsorted(values, seen.categories), -1)[seen.codes]


def _match(
    column: pd.Series,
    seen: pd.Categorical,
    given: list[Label],
    value_labels: dict[Any, str],
    columns: Columns,
) -> tuple[list[Label], np.ndarray]:
    """Find each value in the user's order, by its label or by its code."""
    index = LabelIndex(given)
    values = [as_label(value) for value in seen.categories]
    shown = names_of(values, value_labels)
    positions = [index.find(label) for label in shown]
    by_code = [index.find(value) for value in values]
    if coded := by_code.count(-1) < positions.count(-1):
        positions = by_code
    if unknown := [place for place, position in enumerate(positions) if position < 0]:
        strays = [shown[place] for place in unknown[:10]]
        rows = seen.codes == unknown[0]
        label = shown[unknown[0]]
        others = (
            f" Also not in levels: {listing(shown[place] for place in unknown[1:])}." if unknown[1:] else ""
        )
        raise InputError(
            f"The outcome {column.name!r} has the label {label!r} in {rows.sum():,} "
            f"{'row' if rows.sum() == 1 else 'rows'}, first in {row_name(column.index, int(rows.argmax()))}, "
            f"and it is not in levels. {suggestion(str(label), map(str, given))}{others} "
            f"Add it to levels, or if it means a missing value use "
            f"{option('missing', {column.name: strays})}."
        )
    for label, position in zip(shown, positions, strict=True):
        if not coded and isinstance(label, str) and label != str(given[position]):
            columns.notes.append(f"In {column.name!r}, {label!r} is read as {given[position]!r}.")
    levels = given
    if all(not isinstance(value, str) for value in values) and (coded or not value_labels):
        # The command line gives numbers as text.
        keys = [label_key(label) for label in given]
        numbers = [
            label if isinstance(key, str) or str(label).isalpha() else key
            for label, key in zip(given, keys, strict=True)
        ]
        levels = names_of(numbers, value_labels)
    return levels, np.array([*positions, -1])[seen.codes]


def _non_answers(name: str, levels: list[Label], value_labels: dict[Any, str], stated: bool) -> list[str]:
    """A warning of levels such as "Don't know", or a 9 beyond the end of the scale."""
    own = dict(zip(names_of(value_labels, value_labels), value_labels, strict=True))
    codes = [own.get(level, level) for level in levels]
    far = far_codes([*codes, *value_labels])
    suspect = [
        is_non_answer(level) or label_key(code) in far for level, code in zip(levels, codes, strict=True)
    ]
    suspects = {
        codes[place]: levels[place]
        for place in np.flatnonzero(suspect)
        # Whoever puts "Not sure" in the middle of an order means it to be there.
        if not stated or all(suspect[:place]) or all(suspect[place:])
    }
    return [non_answer_warning(name, suspects, "among its ordered levels")] if suspects else []


def _order_needed(column: pd.Series, value_labels: dict[Any, str]) -> str:
    counts: dict[str, int] = {}
    spelling: dict[str, str] = {}
    for value, count in column.dropna().astype(str).value_counts().items():
        label = value_labels.get(value, str(value))
        first = spelling.setdefault(fold(label), label)
        counts[first] = counts.get(first, 0) + count
    suspects = [label for label in counts if is_non_answer(label)]
    order = likely_order([label for label in counts if label not in suspects])
    advice = (
        "Check this order, lowest first, and give it:"
        if order
        else "Rearrange these from lowest to highest (they are listed by count, which is not their order):"
    )
    labels = order or [label for label in counts if label not in suspects]
    shown = ", ".join(f"{label!r} ({counts[label]:,})" for label in [*labels, *suspects])
    drop = (
        f" To drop the rows with no answer, add {option('missing', {column.name: suspects})}."
        if suspects
        else ""
    )
    return (
        f"The outcome {column.name!r} is text, which does not say how its levels are ordered. "
        f"Its labels are {shown}. {advice} {option('levels', labels)}.{drop}"
    )
