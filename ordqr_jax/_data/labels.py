"""Comparing the names and labels that people type with those that a table holds."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._errors import InputError, suggestion

Label = int | float | str

# The key in a table's `attrs` for the codes of its labelled columns.
_CODES = "ordqr_codes"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a\0"))
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014\u2212_", "''\"\"--- ")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def tidy(text: str) -> str:
    """The text as it looks: no padding, invisible marks or doubled spaces."""
    if not text.isascii() or not text.isprintable():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold_name(text: str) -> str:
    """What is left of a column's name when case and typography do not count, and _ is a space."""
    return tidy(unicodedata.normalize("NFKC", text).casefold().translate(_TYPOGRAPHY))


def fold(text: str) -> str:
    """As `fold_name`; spaces count only between digits, and a full stop after the last word does not."""
    return re.sub(r"(?<!\d) | (?!\d)|(?<=[^\W\d])\.$", "", fold_name(text))


def as_label(value: Any) -> Label:
    """A plain Python value, with whole numbers as int."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating):
        return int(value) if float(value).is_integer() and abs(float(value)) < 2**63 else float(value)
    return tidy(str(value))


def label_key(value: Any) -> Label:
    """Equal for labels that mean the same: 2, "2" and "2.0", or "very_low" and "Very Low"."""
    label = as_label(value)
    if not isinstance(label, str):
        return label
    if _NUMBER.fullmatch(folded := fold(label)):
        return as_label(float(folded))
    return {"false": 0, "true": 1}.get(folded, folded)


class LabelIndex:
    """Finds a label's position: where it is spelt the same, or else at the one entry that it fits.

    `codes` maps a labelled column's codes to its labels. They are found too, unless one is another's label.
    """

    def __init__(self, labels: Iterable[Any], codes: Mapping[Any, Label] | None = None) -> None:
        self._exact: dict[Label, int] = {}
        self._loose: dict[Label, int] = {}
        for position, label in enumerate(labels):
            self._exact[as_label(label)] = position
            key = label_key(label)
            self._loose[key] = -1 if key in self._loose else position
        coded = {label_key(code): self.find(label) for code, label in (codes or {}).items()}
        if all(self._loose.get(key, position) == position for key, position in coded.items()):
            self._loose |= coded

    def find(self, label: Any) -> int:
        """The position, or -1."""
        return self._exact.get(as_label(label), self._loose.get(label_key(label), -1))


def names_of(codes: Collection[Any], labels: Mapping[Any, str]) -> list[Label]:
    """A distinct name for each code: its label, the code if it has none, or both if labels repeat."""
    texts = [labels.get(code) for code in codes]
    counts = Counter(texts) + Counter(str(as_label(code)) for code in codes if code not in labels)
    return [
        as_label(code) if text is None else f"{text} ({as_label(code)})" if counts[text] > 1 else text
        for code, text in zip(codes, texts, strict=True)
    ]


def make_table(
    columns: Mapping[str, pd.Series], index: pd.Index, codes: Mapping[str, Mapping[Any, Label]]
) -> pd.DataFrame:
    """A copy of the columns as a table that remembers the codes of its labelled columns."""
    arrays = {name: c.to_numpy() if c.dtype == float else c.array for name, c in columns.items()}
    table = pd.DataFrame({name: values.copy() for name, values in arrays.items()}, index, copy=False)
    if labelled := {name: codes[name] for name in columns if codes.get(name)}:
        table.attrs[_CODES] = _Shared(labelled)
    return table


class _Shared(dict):
    """pandas copies a table's `attrs` in depth at every step, which is slow and not needed here."""

    def __deepcopy__(self, memo: Any) -> _Shared:
        return self


def codes_of(column: pd.Series) -> Mapping[Any, Label]:
    """Code to label, for a labelled column of a table from `make_table`."""
    return column.attrs.get(_CODES, {}).get(column.name, {})


def row_name(index: pd.Index, position: int) -> str:
    """A row as the user finds it: a file's rows count from 1, and a frame's go by its index."""
    return f"row {index[position]}" + ("" if index.name == "row" else " (by the table's index)")


def find_column(name: str, columns: Iterable[str]) -> str:
    """The one column that `name` means."""
    names = list(columns)
    found = [name] * names.count(name) or [other for other in names if fold_name(other) == fold_name(name)]
    if not found:
        raise InputError(f"The table has no column {name!r}. {suggestion(name, names)}")
    if len(found) > 1:
        raise InputError(
            f"{len(found)} columns are called {listing(dict.fromkeys(found))}. Rename all but one."
        )
    return found[0]


def listing(labels: Iterable[Any], limit: int = 12) -> str:
    shown = [repr(as_label(label)) for label in labels]
    rest = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def split_labels(text: str) -> list[str]:
    """Split a command line's list: at `|` if it has one, or else at commas outside double quotes."""
    try:
        parts = next(csv.reader([tidy(text)], delimiter="|" if "|" in text else ",", skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"Cannot read the list of labels: {error}.") from None
    return [part.strip() for part in parts if part.strip()]


def join_labels(labels: Iterable[Any]) -> str:
    """The inverse of `split_labels`."""
    texts = [str(label) for label in labels]
    has_bar = any("|" in text for text in texts)
    separator = "|" if has_bar or (len(texts) > 1 and any("," in text for text in texts)) else ","
    return separator.join(
        '"' + text.replace('"', '""') + '"' if separator in text or text.startswith('"') else text
        for text in texts
    )
