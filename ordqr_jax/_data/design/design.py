"""A design: the arrays and names that a model sees of a user's table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr_jax._data.design.changes import change_columns
from ordqr_jax._data.design.coding import Coding
from ordqr_jax._data.design.grouping import Grouping, new_group_codes
from ordqr_jax._data.design.survey import SurveyDesign
from ordqr_jax._data.labels import Label
from ordqr_jax._data.options import Reading

if TYPE_CHECKING:
    from jaxtyping import Float, Int


@dataclass(frozen=True, eq=False)
class Outcome:
    """One ordered outcome with its covariates.

    `x` holds all of a row's numbers side by side: the location's `columns`, the `scale_columns`, the
    `nominal_columns`, and then the `effects` of each of the design's `groups` in turn.
    """

    name: str
    levels: tuple[Label, ...]
    # Positions in `levels`. With several outcomes, -1 marks a missing one.
    codes: Int[np.ndarray, " rows"]
    x: Float[np.ndarray, "rows all_columns"]
    columns: tuple[str, ...]
    scale_columns: tuple[str, ...] = ()
    nominal_columns: tuple[str, ...] = ()

    @property
    def location(self) -> Float[np.ndarray, "rows columns"]:
        return self.x[:, : len(self.columns)]

    @property
    def scale(self) -> Float[np.ndarray, "rows scale_columns"]:
        return self.x[:, len(self.columns) :][:, : len(self.scale_columns)]

    @property
    def nominal(self) -> Float[np.ndarray, "rows nominal_columns"]:
        return self.x[:, len(self.columns) + len(self.scale_columns) :][:, : len(self.nominal_columns)]


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that a fit uses, in the table's order."""

    outcomes: tuple[Outcome, ...]
    # Frequencies (ones if none were given), or a survey's weights scaled to sum to the number of rows.
    weights: Float[np.ndarray, " rows"]
    # Raw columns of the rows used, which covariate effects change.
    table: pd.DataFrame
    # Rows with a missing value or a weight of zero, or outside a survey's subset.
    n_dropped: int
    missing_by_column: dict[str, int]
    # What the reader decided (for the summary), and what needs attention.
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    coding: Coding = field(default_factory=Coding)
    groups: tuple[Grouping, ...] = ()
    survey: SurveyDesign | None = None
    # Each row's position among the user's rows, from 0, and its label there: a pandas frame's own index,
    # or else that position. Both are None for a fit of the first release that dropped rows.
    positions: Int[np.ndarray, " rows"] | None = None
    rows: pd.Index | None = None

    @property
    def formulas(self) -> tuple[str, ...]:
        """One for each outcome; none for a design made from arrays."""
        return tuple(formula.text for formula in self.coding.formulas)

    @property
    def scale_formula(self) -> str | None:
        return next((formula.scale_text for formula in self.coding.formulas), None)

    @property
    def nominal_formula(self) -> str | None:
        return next((formula.nominal_text for formula in self.coding.formulas), None)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The raw columns that `x` is made from. The ids of groups are not among them."""
        return self.coding.covariates(self.outcomes[0].columns)

    def matrices(self, data: Any, reading: Reading | None = None) -> tuple[np.ndarray, ...]:
        """Each outcome's `x` for new rows, with the fit's factor levels and transformations."""
        if not self.formulas:
            return (self.coding.plain_matrix(data, self.outcomes[0].columns, reading),) * len(self.outcomes)
        return self.coding.matrices(data, self.table, reading)

    def group_codes(self, data: Any, reading: Reading | None = None) -> tuple[np.ndarray | None, ...]:
        """For each grouping, each new row's code (-1 for an unseen group), or None if there are no ids."""
        if not self.groups:
            return ()
        columns = self.coding.open(data, [*self.covariates, *self.coding.formulas[0].ids], reading)
        return tuple(new_group_codes(group, columns, self.table, self.covariates) for group in self.groups)

    def changed(self, table: pd.DataFrame, changes: Mapping[str, Any]) -> pd.DataFrame:
        """A copy of `table` with covariates set to numbers, labels or expressions of its old columns."""
        return change_columns(table, changes, self.table, self.covariates)
