"""A table as it was read, whose columns are interpreted when they are asked for."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ordqr_jax._data import cells
from ordqr_jax._data.labels import (
    Label,
    as_label,
    find_column,
    fold,
    fold_name,
    is_non_answer,
    label_key,
    listing,
)
from ordqr_jax._data.options import Reading, option
from ordqr_jax._errors import InputError

# In genotypes such as AA, Aa and aa, case is the meaning.
_GENOTYPE = re.compile(r"(([a-z])/?\2)+|.")
# Beside codes like these, NA may be North America or Namibia.
_AREA_CODE = re.compile(r"(?!NO|OK)[A-Z]{2}|EMEA|APAC")


@dataclass
class Source:
    """The raw cells, indexed by the row numbers that messages show."""

    frame: pd.DataFrame
    reading: Reading
    # Code to label, by column, from SPSS, Stata or R.
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    # Whether the table says which columns are text, as a frame does and a CSV file does not.
    typed: bool = True
    # A text file's separator, and the decimal mark if its first rows show just one.
    separator: str | None = None
    decimal_shown: str | None = None
    guessed_encoding: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def unique_names(self) -> dict[str, None]:
        names = self.frame.columns
        return dict.fromkeys(names[~names.duplicated(keep=False)])

    def find(self, name: str) -> str:
        """The table's own spelling of a column's name."""
        return name if name in self.unique_names else find_column(name, self.frame.columns)

    def has(self, name: str) -> bool:
        return fold_name(name) in map(fold_name, self.frame.columns)

    def labels(self, name: str) -> dict[Any, str]:
        return self.value_labels.get(self.find(name), {})

    def is_text(self, name: str) -> bool:
        """Whether the table holds the column as text, not as numbers or a declared factor."""
        dtype = self.frame[self.find(name)].dtype
        return not isinstance(dtype, pd.CategoricalDtype) and not types.is_numeric_dtype(dtype)

    def missing_codes(self, name: str) -> set[Label]:
        """The codes that the user named as missing, and those whose label the user named."""
        named = self.reading.missing
        if isinstance(named, dict):
            own = [key for key in named if self.has(key) and self.find(key) == self.find(name)]
            named = tuple(code for key in own for code in named[key])
        keys = {label_key(code) for code in named}
        return keys | {label_key(code) for code, text in self.labels(name).items() if label_key(text) in keys}

    def column(self, name: str, levels: Collection[Any] = ()) -> pd.Series:
        """The column as floats or a categorical. Text among `levels`, such as NA, stays text."""
        raw = self.frame[self.find(name)].rename(name)
        missing = self.missing_codes(name)
        declared = {fold(level) for level in levels if isinstance(level, str)} - {""}
        words = {word for word in cells.MISSING_WORDS if not declared or fold(word) not in declared}
        if isinstance(raw.dtype, pd.CategoricalDtype):
            return _without_missing_categories(raw, missing, words - set(cells.NOT_APPLICABLE))
        if raw.dtype.kind in "mMc":
            raise cells.UnusableColumn(
                f"Column {name!r} holds {raw.dtype} values. Convert it to numbers, such as years or days."
            )
        if types.is_numeric_dtype(raw) or types.is_bool_dtype(raw):
            return _numeric(raw.to_numpy(dtype=float, na_value=np.nan), raw, missing)
        # Levels such as "10%" or "$1,000" could be read as numbers, but would then match nothing.
        as_text = any(cells.is_number(level) and isinstance(label_key(level), str) for level in declared)
        if not as_text and len(words) == len(cells.MISSING_WORDS):
            points = self.decimal_shown == "." or not (
                self.decimal_shown or self.separator not in (None, ",")
            )
            numbers = cells.plain_numbers(raw, self.reading.decimal or ("." if points else None))
            if numbers is not None:
                return _numeric(numbers, raw, missing)
        return self._from_text(raw, missing, words, as_text)

    def covariate(self, name: str, levels: Collection[Any] = (), as_codes: bool = False) -> pd.Series:
        """As `column`, but a column whose every value has a label becomes a factor, unless `as_codes`."""
        column = self.column(name, levels)
        labels = self.labels(name)
        if not labels or column.dtype != float:
            return column
        codes = np.unique(column.dropna())
        labelled = {as_label(code): labels[code] for code in codes if code in labels}
        if len(labelled) == len(codes) and not as_codes:
            self.notes.append(f"{name!r} has value labels, so it is a factor; I({name}) would use its codes.")
            factor = pd.Categorical(column, categories=codes, ordered=True)
            return pd.Series(factor.rename_categories(names_of(codes, labels)), column.index, name=name)
        if labelled:
            shown = ", ".join(f"{code} = {text!r}" for code, text in list(labelled.items())[:12])
            text = f"{name!r} is used as numbers, its labelled codes among them: {shown}."
            if suspects := [code for code, label in labelled.items() if is_non_answer(label)]:
                self.warnings.append(
                    f"{text} To drop non-answers, use {option('missing', {name: suspects})}."
                )
            else:
                self.notes.append(text)
        return column

    def _from_text(self, raw: pd.Series, missing: set[Label], words: set[str], as_text: bool) -> pd.Series:
        codes, values = cells.distinct(raw)
        absent = np.array(
            [v in words or (bool(missing) and label_key(v) in missing) for v in values], dtype=bool
        )
        present = ["" if gap else value for value, gap in zip(values, absent, strict=True)]
        doubtful: list[int] = []

        def assume(position: int) -> str:
            doubtful.append(position)
            return self.decimal_shown or "."

        numbers, unit = cells.parse_numbers(present, self.reading.decimal, assume)
        if not as_text and not np.isnan(numbers[~absent]).any():
            for position in doubtful:
                self._check_decimal(raw, int(np.argmax(codes == position)), numbers[position])
            if unit:
                self.notes.append(f"{raw.name!r} is read as numbers, without its {unit} sign.")
            return _numeric(np.append(numbers, np.nan)[codes], raw, missing)
        labels = [None if gap else str(as_label(value)) for value, gap in zip(values, absent, strict=True)]
        kept = sorted({label for label in labels if label is not None})
        if "NA" in values and "NA" not in kept and kept and all(map(_AREA_CODE.fullmatch, kept)):
            self.warnings.append(
                f"'NA' in {raw.name!r} is taken as missing. If it is a level, name it among the levels, "
                f"as in C({raw.name}, levels={['NA', *kept[:2]]})."
            )
        return _categorical(codes, labels, kept, raw)

    def _check_decimal(self, raw: pd.Series, row: int, value: float) -> None:
        """Refuse or report the reading of a number such as 1.234, which its own column leaves in doubt."""
        text = str(raw.iloc[row]).strip()
        mark = "," if "," in text else "."
        if mark == self.decimal_shown or (
            mark == "." and not self.decimal_shown and self.separator in (None, ",")
        ):
            return
        found = f"Column {raw.name!r} has {text!r} in {cells.row_name(raw.index, row)}"
        # Spreadsheets write semicolons where the comma is the decimal mark, and commas where it is not.
        if self.decimal_shown:
            settled = (self.decimal_shown, self.separator) != (",", ",")
        else:
            settled = mark == "." and self.separator != ";"
        if not settled:
            raise InputError(
                f"{found}, where the mark may be a decimal mark or may group thousands. "
                f"Name the file's decimal mark: {option('decimal', ',')}, or else --decimal ."
            )
        remarks = self.notes if self.separator == "," else self.warnings
        remarks.append(
            f"{found}, which is read as {as_label(value)}. --decimal names the file's decimal mark."
        )

    def merge_spellings(self, column: pd.Series) -> pd.Series:
        """Join labels that differ only in case, spaces or underscores, under the commonest spelling."""
        groups: dict[str, list[str]] = {}
        for label in column.value_counts(sort=False).sort_values(ascending=False, kind="stable").index:
            groups.setdefault(fold(label), []).append(label)
        chosen: dict[str, str] = {}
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
