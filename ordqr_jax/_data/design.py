"""A design: the arrays and names that a model sees of a user's table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ordqr_jax._data.coding import Coding, change_columns
from ordqr_jax._data.labels import Label
from ordqr_jax._data.options import Reading


@dataclass(frozen=True, eq=False)
class Outcome:
    """One ordered outcome with its covariates."""

    name: str
    levels: tuple[Label, ...]
    # Positions in `levels`. With several outcomes, -1 marks a missing one.
    codes: Int[np.ndarray, " rows"]
    x: Float[np.ndarray, "rows columns"]
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that a fit uses, in the table's order."""

    outcomes: tuple[Outcome, ...]
    # Frequencies; ones when the user gave none.
    weights: Float[np.ndarray, " rows"]
    # Raw columns of the rows used, which covariate effects change.
    table: pd.DataFrame
    # Rows with a missing value or a weight of zero.
    n_dropped: int
    missing_by_column: dict[str, int]
    # What the reader decided (for the summary), and what needs attention.
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    coding: Coding = field(default_factory=Coding)

    @property
    def formulas(self) -> tuple[str, ...]:
        """One for each outcome; none for a design made from arrays."""
        return tuple(formula.text for formula in self.coding.formulas)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The raw columns that the right-hand sides use."""
        return self.coding.covariates(self.outcomes[0].columns)

    def matrices(self, data: Any, reading: Reading | None = None) -> tuple[np.ndarray, ...]:
        """Each outcome's design matrix for new rows, with the fit's factor levels and transformations."""
        if not self.formulas:
            return (self.coding.plain_matrix(data, self.outcomes[0].columns, reading),) * len(self.outcomes)
        return self.coding.matrices(data, self.table[list(self.covariates)], reading)

    def changed(self, table: pd.DataFrame, changes: Mapping[str, Any]) -> pd.DataFrame:
        """A copy of `table` with covariates set to numbers, labels or expressions of its old columns."""
        return change_columns(table, changes, self.table, self.covariates)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The design as values that JSON can hold, and numeric arrays."""
        from ordqr_jax._data.storage import store

        return store(self)

    @staticmethod
    def from_stored(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Design:
        """The inverse of `to_stored`. Formulas are checked as if they had just been typed."""
        from ordqr_jax._data.storage import restore

        return restore(record, arrays)
