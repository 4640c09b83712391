"""The distinct cells of a column of text or labels."""

from __future__ import annotations

from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.labels import row_name, tidy
from ordqr_jax._data.numerals import is_number, parse_numbers
from ordqr_jax._data.options import option
from ordqr_jax._errors import InputError


class UnusableColumn(InputError):
    """A column holds something that no model takes, such as dates or free text."""


def factorize(column: pd.Series) -> tuple[np.ndarray, Any]:
    """Each row's position (-1 if empty) among the column's distinct values, and those values."""
    try:
        return column.array.factorize()
    except (TypeError, NotImplementedError):
        raise UnusableColumn(
            f"Column {column.name!r} holds lists or other objects, not numbers or labels."
        ) from None


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """As `factorize`, with the values tidied. Free text is refused."""
    codes, values = factorize(column)
    if len(values) > 10 * limits.MAX_FACTOR_LEVELS and not any(is_number(str(v)) for v in values[:1000]):
        raise UnusableColumn(
            f"Column {column.name!r} has {len(values):,} different texts, like an ID or a date. An outcome "
            f"may have {limits.MAX_OUTCOME_LEVELS} levels and a factor {limits.MAX_FACTOR_LEVELS:,}. "
            "Leave it out of the formula, or group its values."
        )
    return codes, [
        tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
        if not isinstance(value, Number | np.bool_)
        else value
        for value in values.tolist()
    ]


def check_no_stray_words(column: pd.Series, remedy: str, decimal: str | None = None) -> None:
    """Refuse a column of labels that is mostly numbers."""
    codes = column.array.codes.astype(int)
    labels = [str(label) for label in column.array.categories.tolist()]
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    # Accountants' negative numbers, (1.5) and 1.5-, are not read, but they are no labels either.
    numeric = np.array([is_number(label.strip("()-")) for label in labels], dtype=bool)
    if counts[numeric].sum() <= counts[~numeric].sum() and numeric.sum() <= max(2, (~numeric).sum()):
        return
    unread = ~numeric if not numeric.all() else np.isnan(parse_numbers(labels, decimal, lambda _: ".")[0])
    first = int(np.argmax(np.append(unread, False)[codes]))
    problem = (
        f"Column {column.name!r} holds numbers, but has {column.iloc[first]!r} in "
        f"{row_name(column.index, first)}, "
        f"and text in {counts[unread].sum():,} of its {counts.sum():,} rows."
    )
    if numeric.all():
        raise InputError(
            f"{problem} Write its numbers in one way: one decimal mark (--decimal names it), one unit, "
            f"and any minus sign in front. {remedy}".strip()
        )
    words = [labels[place] for place in np.flatnonzero(unread)[:10]]
    raise InputError(
        f"{problem} Correct it, or if it means no value use {option('missing', {column.name: words})}. "
        f"{remedy}".strip()
    )


def as_factor(values: Any) -> pd.Categorical:
    """Labels or numbers as a categorical, as `pd.Categorical` gives it but sooner."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    codes, distinct = pd.factorize(np.asarray(values), sort=True)
    return pd.Categorical.from_codes(codes, distinct, validate=False)


def without_unused(factor: pd.Categorical) -> pd.Categorical:
    """As pandas' method, which is slow even when every category is used."""
    used = np.bincount(factor.codes.astype(int) + 1, minlength=len(factor.categories) + 1)[1:]
    return factor if used.all() else factor.remove_unused_categories()


def categorical(
    codes: np.ndarray, labels: list[Any], order: list[Any], like: pd.Series, ordered: bool = False
) -> pd.Series:
    """The rows' `labels[codes]`, as a categorical whose categories are `order`."""
    positions = {label: position for position, label in enumerate(order)}
    recode = np.array([*(positions.get(label, -1) for label in labels), -1])
    return pd.Series(
        pd.Categorical.from_codes(recode[codes], order, ordered, validate=False),
        like.index,
        name=like.name,
        copy=False,
    )
