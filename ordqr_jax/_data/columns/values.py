"""What a table's columns hold: numbers, or labels."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ordqr_jax._data import numerals
from ordqr_jax._data.columns import cells
from ordqr_jax._data.files.readers import open_source
from ordqr_jax._data.files.source import Source
from ordqr_jax._data.labels import (
    Label,
    as_label,
    fold,
    label_key,
    listing,
    names_of,
    row_name,
)
from ordqr_jax._data.options import Reading, option
from ordqr_jax._errors import InputError

# Beside codes like these, NA may be North America or Namibia.
_AREA_CODE = re.compile(r"(?!NO|OK)[A-Z]{2}|EMEA|APAC")


def read_table(data: Any, reading: Reading | None = None) -> pd.DataFrame:
    """A frame or a file as a table of floats and categoricals. Dates and free text stay as they are."""
    columns = Columns.of(open_source(data, reading or Reading()))
    read = {}
    for name in columns.source.unique_names:
        try:
            read[name] = columns.covariate(name)
        except cells.UnusableColumn:
            read[name] = columns.raw(name)
    table = pd.DataFrame({name: column.array for name, column in read.items()}, columns.index)
    return table if isinstance(data, pd.DataFrame) else table.reset_index(drop=True)


@dataclass
class Columns:
    """Some rows of a source. Each column is read when it is first asked for."""

    source: Source
    positions: np.ndarray
    # What the reading decided, and what needs attention.
    notes: list[str]
    warnings: list[str]
    # Code to level, for each labelled column that has been read as a factor.
    codes: dict[str, dict[Any, Label]] = field(default_factory=dict)
    _read: dict[tuple[str, frozenset[Any]], pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source) -> Columns:
        return cls(source, np.arange(len(source.frame)), [*source.notes], [*source.warnings])

    def only(self, keep: np.ndarray) -> Columns:
        """These rows alone."""
        if keep.all():
            return self
        kept = Columns(self.source, self.positions[keep], self.notes, self.warnings)
        for key, column in self._read.items():
            values = column.to_numpy()[keep] if column.dtype == float else column.array[keep]
            if column.dtype != float and self.is_text(key[0]):
                # Labels with numbers among them are read again, as the rows left may hold nothing else.
                if any(map(numerals.could_be_number, values.categories.tolist())):
                    continue
                values = cells.without_unused(values)
            kept._read[key] = pd.Series(values, kept.index, name=column.name, copy=False)
        return kept

    def quietly(self) -> Columns:
        """The same rows, for columns whose notes and warnings are of no interest."""
        return replace(self, notes=[], warnings=[], _read=dict(self._read))

    @cached_property
    def index(self) -> pd.Index:
        index = self.source.frame.index
        return index if len(self.positions) == len(index) else index[self.positions]

    def raw(self, name: str) -> pd.Series:
        column = self.source.column(name)
        if len(column) == len(self.positions) and column.name == name:
            return column
        cells = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        return pd.Series(cells[self.positions], self.index, column.dtype, name, copy=False)

    def labels(self, name: str) -> dict[Any, str]:
        """The value labels by code. A code such as "2" is a number, if the column's other codes are too."""
        labels = self.source.value_labels.get(self.source.find(name), {})
        numeric = {label_key(code): text for code, text in labels.items()}
        if any(isinstance(code, str) for code in numeric):
            return {str(as_label(code)): text for code, text in labels.items()}
        return numeric

    def is_text(self, name: str) -> bool:
        """Whether the table holds the column as text, not as numbers or a declared factor."""
        dtype = self.source.column(name).dtype
        return not isinstance(dtype, pd.CategoricalDtype) and not types.is_numeric_dtype(dtype)

    def own_missing_codes(self, name: str) -> list[Label]:
        source = self.source
        return [
            code
            for key, codes in source.reading._missing_by_column.items()
            if source.has(key) and source.find(key) == source.find(name)
            for code in codes
        ]

    def missing_codes(self, name: str) -> set[Label]:
        """The codes that the user named as missing, and those whose label the user named."""
        keys = set(map(label_key, [*self.source.reading._missing_everywhere, *self.own_missing_codes(name)]))
        labels = self.labels(name) if keys else {}
        return keys | {label_key(code) for code, text in labels.items() if label_key(text) in keys}

    def read(self, name: str, levels: Collection[Any] = ()) -> pd.Series:
        """The column as floats or a categorical. Text among `levels`, such as NA, stays text."""
        key = name, frozenset(levels)
        if key not in self._read:
            self._read[key] = self._interpret(name, levels)
        return self._read[key]

    def numbers(self, name: str, what: str) -> pd.Series:
        """A column that must hold numbers, such as weights."""
        column = self.read(name)
        if column.dtype == float or types.is_numeric_dtype(column.cat.categories):
            return column.astype(float)
        cells.check_no_stray_words(column, "", self.source.reading.decimal)
        raise InputError(f"The {what} in {name!r} must be numbers, not {listing(column.dropna()[:1])}.")

    def _interpret(self, name: str, levels: Collection[Any]) -> pd.Series:
        raw, source = self.raw(name), self.source
        missing = self.missing_codes(name)
        declared = {fold(level) for level in levels if isinstance(level, str)} - {""}
        words = {word for word in numerals.MISSING_WORDS if not declared or fold(word) not in declared}
        if isinstance(raw.dtype, pd.CategoricalDtype):
            return _without_missing_categories(raw, missing, words - set(numerals.NOT_APPLICABLE))
        if raw.dtype.kind in "mMc":
            raise cells.UnusableColumn(
                f"Column {name!r} holds {raw.dtype} values. Convert it to numbers, such as years or days."
            )
        if types.is_numeric_dtype(raw) or types.is_bool_dtype(raw):
            return _numeric(_floats(raw), raw, missing)
        # Levels such as "10%" or "$1,000" could be read as numbers, but would then match nothing.
        as_text = any(numerals.is_number(level) and isinstance(label_key(level), str) for level in declared)
        if not as_text and len(words) == len(numerals.MISSING_WORDS):
            points = source.decimal_shown == "." or not (
                source.decimal_shown or source.separator not in (None, ",")
            )
            numbers = numerals.plain_numbers(raw, source.reading.decimal or ("." if points else None))
            if numbers is not None:
                return _numeric(numbers, raw, missing)
        return self._from_text(raw, missing, words, as_text)

    def covariate(self, name: str, levels: Collection[Any] = (), as_codes: bool = False) -> pd.Series:
        """As `read`, but a column whose every value has a label becomes a factor, unless `as_codes`."""
        column = self.read(name, levels)
        labels = self.labels(name)
        if not labels:
            return column
        is_numbers = column.dtype == float
        found = np.unique(column.dropna()) if is_numbers else column.cat.categories
        codes = [as_label(code) for code in found.tolist()]
        if is_numbers and (as_codes or not all(code in labels for code in codes)):
            return column
        self.codes[name] = dict(zip(codes, names_of(codes, labels), strict=True))
        factor = pd.Categorical(column, categories=found, ordered=True) if is_numbers else column.array
        return pd.Series(factor.rename_categories([*self.codes[name].values()]), column.index, name=name)

    def _from_text(self, raw: pd.Series, missing: set[Label], words: set[str], as_text: bool) -> pd.Series:
        source = self.source
        codes, values = cells.distinct(raw)
        absent = np.array(
            [v in words or (bool(missing) and label_key(v) in missing) for v in values], dtype=bool
        )
        present = ["" if gap else value for value, gap in zip(values, absent, strict=True)]
        doubtful: list[int] = []

        def assume(position: int) -> str:
            doubtful.append(position)
            return source.decimal_shown or "."

        if not as_text and all(numerals.could_be_number(value) for value in present if value != ""):
            numbers, unit = numerals.parse_numbers(present, source.reading.decimal, assume)
            if not np.isnan(numbers[~absent]).any():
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
        return cells.categorical(codes, labels, kept, raw)

    def _check_decimal(self, raw: pd.Series, row: int, value: float) -> None:
        """Refuse or report the reading of a number such as 1.234, which its own column leaves in doubt."""
        source, text = self.source, str(raw.iloc[row]).strip()
        mark = "," if "," in text else "."
        if mark == source.decimal_shown or (
            mark == "." and not source.decimal_shown and source.separator in (None, ",")
        ):
            return
        found = f"Column {raw.name!r} has {text!r} in {row_name(raw.index, row)}"
        # Spreadsheets write semicolons where the comma is the decimal mark, and commas where it is not.
        if source.decimal_shown:
            settled = (source.decimal_shown, source.separator) != (",", ",")
        else:
            settled = mark == "." and source.separator != ";"
        if not settled:
            raise InputError(
                f"{found}, where the mark may be a decimal mark or may group thousands. "
                f"Name the file's decimal mark: {option('decimal', ',')}, or else --decimal ."
            )
        remarks = self.notes if source.separator == "," else self.warnings
        remarks.append(
            f"{found}, which is read as {as_label(value)}. --decimal names the file's decimal mark."
        )


def _floats(raw: pd.Series) -> np.ndarray:
    return raw.to_numpy() if raw.dtype == float else raw.to_numpy(dtype=float, na_value=np.nan)


def _numeric(numbers: np.ndarray, raw: pd.Series, missing: set[Label]) -> pd.Series:
    # R's NA is a signalling NaN, at which NumPy warns in every later step.
    if (gaps := np.isnan(numbers)).any():
        numbers = np.where(gaps, np.nan, numbers)
    if codes := [code for code in missing if not isinstance(code, str)]:
        # A code such as 99.9 is not the same number in single precision.
        stored = np.array(codes, np.float32 if raw.dtype == np.float32 else float)
        numbers = np.where(np.isin(numbers, stored), np.nan, numbers)
    return pd.Series(numbers, raw.index, name=raw.name, copy=False)


def _without_missing_categories(raw: pd.Series, missing: set[Label], words: set[str]) -> pd.Series:
    labels = [as_label(label) for label in raw.cat.categories.tolist()]
    kept = [
        label
        for label in dict.fromkeys(labels)
        if label not in words and not (missing and label_key(label) in missing)
    ]
    return cells.categorical(raw.cat.codes.to_numpy(), labels, kept, raw, bool(raw.cat.ordered))
