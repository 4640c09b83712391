"""A table as it was read, whose columns are interpreted when they are asked for."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ordqr_jax._data import cells
from ordqr_jax._data.labels import Label, as_label, find_column, fold, label_key, listing
from ordqr_jax._data.options import Reading

# In genotypes such as AA, Aa and aa, case is the meaning.
_GENOTYPE = re.compile(r"(([a-z])/?\2)+|.")


@dataclass
class Source:
    """The raw cells, indexed by the row numbers that messages show."""

    frame: pd.DataFrame
    reading: Reading
    # Code to label, by column, from SPSS, Stata or R.
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    # The decimal mark for a column such as 1.234 that fits both; None where the file gives no sign.
    usual_decimal: str | None = "."
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def missing_codes(self, name: str) -> set[Label]:
        codes = self.reading.missing
        if isinstance(codes, dict):
            codes = tuple(code for key, listed in codes.items() if fold(key) == fold(name) for code in listed)
        return {label_key(code) for code in codes}

    def column(self, name: str, levels: Sequence[Any] = ()) -> pd.Series:
        """The column as floats, a categorical or dates. An entry of `levels` is never taken as missing."""
        raw = self.frame[find_column(name, self.frame.columns)].rename(name)
        missing = self.missing_codes(name)
        missing |= {label_key(text) for code, text in self.labels(name).items() if label_key(code) in missing}
        missing |= {label_key(code) for code, text in self.labels(name).items() if label_key(text) in missing}
        words = set(cells.MISSING_WORDS) - {
            word for word in cells.MISSING_WORDS if any(fold(word) == fold(str(level)) for level in levels)
        }
        if isinstance(raw.dtype, pd.CategoricalDtype):
            return _without_missing_categories(raw, missing, words)
        if (
            types.is_datetime64_any_dtype(raw)
            or types.is_timedelta64_dtype(raw)
            or types.is_complex_dtype(raw)
        ):
            return raw
        numbers = None
        if types.is_numeric_dtype(raw) or types.is_bool_dtype(raw):
            numbers = raw.to_numpy(dtype=float, na_value=np.nan)
        elif (self.reading.decimal or self.usual_decimal) == "." and len(words) == len(cells.MISSING_WORDS):
            numbers = cells.plain_numbers(raw)
        if numbers is None:
            return self._from_text(raw, missing, words)
        return _numeric(numbers, raw, missing)

    def labels(self, name: str) -> dict[Any, str]:
        if not self.value_labels:
            return {}
        return self.value_labels.get(find_column(name, self.frame.columns), {})

    def covariate(self, name: str) -> pd.Series:
        """As `column`, but a column whose every value has a label becomes a factor of those labels."""
        column = self.column(name)
        labels = self.labels(name)
        if not labels or column.dtype != float:
            return column
        codes = np.unique(column.dropna())
        labelled = {as_label(code): labels[code] for code in codes if code in labels}
        if len(labelled) == len(codes):
            self.notes.append(f"{name!r} has value labels, so it is a factor.")
            factor = pd.Categorical(column, categories=codes, ordered=True)
            return pd.Series(factor.rename_categories(names_of(codes, labels)), column.index, name=name)
        if labelled:
            shown = ", ".join(f"{code} = {text!r}" for code, text in list(labelled.items())[:6])
            self.warnings.append(
                f"{name!r} is used as numbers, its labelled codes among them: {shown}. "
                "Name any that mean a missing value with --missing (Reading(missing=...))."
            )
        return column

    def _from_text(self, raw: pd.Series, missing: set[Label], words: set[str]) -> pd.Series:
        codes, values = cells.distinct(raw)
        absent = np.array(
            [value in words or (bool(missing) and label_key(value) in missing) for value in values],
            dtype=bool,
        )

        def settle(position: int) -> str:
            mark = self.usual_decimal
            if mark is None or (mark == "." and "," in values[position] and not self.shows_points):
                raise cells.ambiguous_number(raw, int(np.argmax(codes == position)), values[position])
            return mark

        present = ["" if gap else value for value, gap in zip(values, absent, strict=True)]
        numbers, unit = cells.parse_numbers(present, self.reading.decimal, settle)
        if not np.isnan(numbers[~absent]).any():
            if unit:
                self.notes.append(f"{raw.name!r} is read as numbers, without its {unit} sign.")
            return _numeric(np.append(numbers, np.nan)[codes], raw, missing)
        labels = [None if gap else str(as_label(value)) for value, gap in zip(values, absent, strict=True)]
        column = _categorical(codes, labels, sorted({label for label in labels if label is not None}), raw)
        column.attrs["decimal"] = self.reading.decimal
        return column

    # Whether some number elsewhere in the file can only be read with a decimal point.
    shows_points: bool = False

    def is_text(self, name: str) -> bool:
        """Whether a factor was made from plain text, not declared by the table."""
        raw = self.frame[find_column(name, self.frame.columns)]
        return not isinstance(raw.dtype, pd.CategoricalDtype) and not types.is_numeric_dtype(raw)

    def merge_spellings(self, column: pd.Series) -> pd.Series:
        """Join labels that differ only in case, spaces or underscores, under the commonest spelling."""
        groups: dict[str, list[str]] = {}
        for label in column.value_counts(sort=False).sort_values(ascending=False, kind="stable").index:
            groups.setdefault(fold(label), []).append(label)
        chosen = {}
        for key, spellings in groups.items():
            if len(spellings) > 1 and _GENOTYPE.fullmatch(key):
                self.warnings.append(
                    f"{column.name!r} has the levels {listing(spellings)}, which are kept apart."
                )
            elif len(spellings) > 1:
                self.notes.append(
                    f"In {column.name!r}, {listing(spellings[1:])} is read as {spellings[0]!r}."
                )
                chosen |= dict.fromkeys(spellings, spellings[0])
        labels = [chosen.get(label, label) for label in column.cat.categories]
        # Sorting without regard to case keeps the baseline from depending on it.
        order = sorted(set(labels), key=lambda label: (label.casefold(), label))
        return _categorical(column.cat.codes.to_numpy(), labels, order, column)


def names_of(codes: Collection[Any], labels: dict[Any, str]) -> list[Label]:
    """A distinct name for each code: its label, the code if it has none, or both if labels repeat."""
    texts = [labels.get(code) for code in codes]
    return [
        as_label(code) if text is None else f"{text} ({as_label(code)})" if texts.count(text) > 1 else text
        for code, text in zip(codes, texts, strict=True)
    ]


def _numeric(numbers: np.ndarray, raw: pd.Series, missing: set[Label]) -> pd.Series:
    if codes := [code for code in missing if not isinstance(code, str)]:
        # A code such as 99.9 is not the same number in single precision.
        stored = np.array(codes, np.float32 if raw.dtype == np.float32 else float)
        numbers = np.where(np.isin(numbers, stored), np.nan, numbers)
    return pd.Series(numbers, raw.index, name=raw.name)


def _categorical(
    codes: np.ndarray, labels: list[Any], order: list[Any], like: pd.Series, ordered: bool = False
) -> pd.Series:
    """The rows' `labels[codes]`, as a categorical whose categories are `order`."""
    positions = {label: position for position, label in enumerate(order)}
    recode = np.array([*(positions.get(label, -1) for label in labels), -1])
    return pd.Series(pd.Categorical.from_codes(recode[codes], order, ordered), like.index, name=like.name)


def _without_missing_categories(raw: pd.Series, missing: set[Label], words: set[str]) -> pd.Series:
    labels = [as_label(label) for label in raw.cat.categories.tolist()]
    kept = [
        label
        for label in dict.fromkeys(labels)
        if label not in words and not (missing and label_key(label) in missing)
    ]
    return _categorical(raw.cat.codes.to_numpy(), labels, kept, raw, bool(raw.cat.ordered))
