"""Turning new rows into design matrices, as the fit's own rows were."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.columns.cells import check_no_stray_words
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.files.readers import open_source
from ordqr_jax._data.formulas import INTERCEPT
from ordqr_jax._data.formulas.matrix import Matrix, check_finite, design_matrix
from ordqr_jax._data.formulas.terms import Formula, GroupTerm
from ordqr_jax._data.formulas.transforms import Context
from ordqr_jax._data.labels import LabelIndex, codes_of, listing, make_table, row_name
from ordqr_jax._data.options import Reading
from ordqr_jax._errors import InputError

# Marks a table of computed values, in which 99 is a number even if the file used it as a missing code.
COMPUTED = "ordqr_computed"


@dataclass(frozen=True, eq=False)
class Coding:
    """How raw columns become design matrices. Without formulas, they are the matrix."""

    formulas: tuple[Formula, ...] = ()
    intercept: bool = True
    # The options that hold for new data too: its missing-value codes.
    reading: Reading = field(default_factory=Reading)
    # The columns that a dot in a formula stands for.
    dot: tuple[str, ...] = ()
    # Whether the scale takes the location's terms, and was not written out.
    scale_is_implied: bool = False
    # Factor levels, means and knots, filled in by `learn`.
    states: dict[Any, Any] = field(default_factory=dict)

    @property
    def group_terms(self) -> tuple[GroupTerm, ...]:
        return tuple(term for formula in self.formulas for term in formula.groups)

    def learn(self, table: pd.DataFrame, weights: np.ndarray) -> list[Matrix]:
        """Each formula's matrix and column names for the fit's own rows."""
        context = Context(table.index, self.states, weights)
        return [design_matrix(formula, table, context, self.intercept) for formula in self.formulas]

    def covariates(self, columns: Sequence[str]) -> tuple[str, ...]:
        if not self.formulas:
            return tuple(name for name in columns if name != INTERCEPT)
        return tuple(dict.fromkeys(name for formula in self.formulas for name in formula.covariates))

    def matrices(self, data: Any, fitted: pd.DataFrame, reading: Reading | None) -> tuple[np.ndarray, ...]:
        """Each formula's matrix for new rows. `fitted` is the table of the fit's own rows."""
        old = {name: fitted[name] for name in self.covariates(())}
        columns = self.open(data, list(old), reading)
        new = {
            name: _new_numbers(columns, name) if column.dtype == float else _new_labels(columns, column)
            for name, column in old.items()
        }
        table = make_table(new, columns.index, {name: codes_of(column) for name, column in old.items()})
        context = Context(table.index, self.states)
        return tuple(design_matrix(formula, table, context, self.intercept).x for formula in self.formulas)

    def plain_matrix(self, data: Any, names: Sequence[str], reading: Reading | None) -> np.ndarray:
        header = getattr(data, "columns", ())
        if not isinstance(data, str | os.PathLike | Mapping) and not any(isinstance(c, str) for c in header):
            x = as_matrix(data, "The new x")
            x = x.T if np.ndim(data) == 1 and len(names) > 1 else x
            if x.shape[1] != len(names):
                raise InputError(
                    f"The new x needs {len(names)} columns, {listing(names)}; it has {x.shape[1]}."
                )
            check_finite(x, names, pd.RangeIndex(len(x)))
            return x
        columns = self.open(data, self.covariates(names), reading)
        ones = np.ones(len(columns.index))
        x = np.column_stack([ones if name == INTERCEPT else _new_numbers(columns, name) for name in names])
        check_finite(x, names, columns.index)
        return x

    def open(self, data: Any, wanted: Sequence[str], reading: Reading | None) -> Columns:
        computed = isinstance(data, pd.DataFrame) and data.attrs.get(COMPUTED)
        return Columns.of(open_source(data, reading or (Reading() if computed else self.reading), wanted))


def as_matrix(values: Any, what: str) -> np.ndarray:
    """Numbers with a row for each observation; a vector is one column."""
    try:
        x = (
            np.ma.filled(values.astype(float), np.nan)
            if np.ma.isMaskedArray(values)
            else np.array(values, float)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold only numbers ({error}). For factors, use a formula.") from None
    if x.ndim not in (1, 2) or not x.size:
        raise InputError(f"{what} must have a row for each observation; its shape is {x.shape}.")
    return x.reshape(len(x), -1)


def _complete(column: pd.Series) -> pd.Series:
    if (gaps := column.isna().to_numpy()).any():
        raise InputError(
            f"Column {column.name!r} of the new data is missing in {gaps.sum():,} of {len(gaps):,} rows, "
            f"first in {row_name(column.index, int(gaps.argmax()))}. Fill in those rows or leave them out."
        )
    return column


def _new_numbers(columns: Columns, name: str) -> pd.Series:
    column = _complete(columns.read(name))
    if column.dtype == float:
        return column
    if pd.api.types.is_numeric_dtype(column.cat.categories):
        return column.astype(float)
    check_no_stray_words(column, "", columns.source.reading.decimal)
    raise InputError(f"Column {name!r} held numbers in the fit, but the new data has {column.iloc[0]!r}.")


def _new_labels(columns: Columns, fitted: pd.Series) -> pd.Series:
    return with_levels_of(_complete(columns.covariate(str(fitted.name), list(fitted.cat.categories))), fitted)


def with_levels_of(column: pd.Series, fitted: pd.Series) -> pd.Series:
    found = pd.Categorical(column)
    index = LabelIndex(fitted.cat.categories, codes_of(fitted))
    codes = np.array([*map(index.find, found.categories), -1])[found.codes]
    if (codes < 0).any():
        row = int(np.argmax(codes < 0))
        raise InputError(
            f"{fitted.name!r} has the level {listing([found[row]])} in {row_name(column.index, row)}, "
            f"which the fit has not seen. Its levels are {listing(fitted.cat.categories)}. "
            "Correct it or leave the row out."
        )
    return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype), column.index, name=fitted.name)
