"""A table as it was read, before its cells are given a meaning."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ordqr_jax._data.labels import find_column, fold_name, tidy
from ordqr_jax._data.options import Reading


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
    _columns: dict[str, pd.Series] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return self.frame.columns.tolist()

    @cached_property
    def unique_names(self) -> dict[str, None]:
        return dict.fromkeys(name for name, count in Counter(self.names).items() if count == 1)

    def column(self, name: str) -> pd.Series:
        """The cells of a column. They are kept, because pandas is slow to hand out a column."""
        if name not in self._columns:
            self._columns[name] = self.frame[self.find(name)]
        return self._columns[name]

    def find(self, name: str) -> str:
        """The table's own spelling of a column's name."""
        return name if name in self.unique_names else find_column(name, self.names)

    def has(self, name: str) -> bool:
        return name in self.unique_names or fold_name(name) in map(fold_name, self.names)


def numbered(frame: pd.DataFrame, reading: Reading, labels: dict[str, dict[Any, str]]) -> Source:
    """A table whose rows count from 1."""
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    frame.columns = [tidy(str(column)) for column in frame.columns]
    tidied = {
        tidy(column): {code: tidy(text) for code, text in texts.items() if tidy(text)}
        for column, texts in labels.items()
    }
    return Source(frame, reading, tidied)
