"""Turning new rows into design matrices, as the fit's own rows were."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.cells import check_no_stray_words, row_name
from ordqr_jax._data.expressions import Expression, evaluate
from ordqr_jax._data.formulas import INTERCEPT, Formula, check_finite, design_matrix
from ordqr_jax._data.labels import LabelIndex, find_column, fold_name, listing
from ordqr_jax._data.options import Reading
from ordqr_jax._data.readers import open_source
from ordqr_jax._data.source import Source
from ordqr_jax._data.transforms import Context
from ordqr_jax._errors import InputError, suggestion

# Marks a table of computed values, in which 99 is a number even if the file used it as a missing code.
_COMPUTED = "ordqr_computed"


@dataclass(frozen=True, eq=False)
class Coding:
    """How raw columns become design matrices. Without formulas, they are the matrix."""

    formulas: tuple[Formula, ...] = ()
    intercept: bool = True
    # The options that hold for new data too: its missing-value codes.
    reading: Reading = field(default_factory=Reading)
    # The columns that a dot in a formula stands for.
    dot: tuple[str, ...] = ()
    # Factor levels, means and knots, filled in by `learn`.
    states: dict[Any, Any] = field(default_factory=dict)

    def learn(self, table: pd.DataFrame, weights: np.ndarray) -> list[tuple[np.ndarray, tuple[str, ...]]]:
        """Each formula's matrix and column names for the fit's own rows."""
        context = Context(table.index, self.states, weights)
        return [design_matrix(formula, table, context, self.intercept) for formula in self.formulas]

    def covariates(self, columns: Sequence[str]) -> tuple[str, ...]:
        if not self.formulas:
            return tuple(name for name in columns if name != INTERCEPT)
        return tuple(dict.fromkeys(name for formula in self.formulas for name in formula.covariates))

    def matrices(self, data: Any, fitted: pd.DataFrame, reading: Reading | None) -> tuple[np.ndarray, ...]:
        source = self._open(data, list(fitted.columns), reading)
        columns = {
            str(name): _new_numbers(source, str(name))
            if column.dtype == float
            else _new_labels(source, column)
            for name, column in fitted.items()
        }
        table = pd.DataFrame({name: column.array for name, column in columns.items()}, source.frame.index)
        context = Context(table.index, self.states)
        return tuple(design_matrix(formula, table, context, self.intercept)[0] for formula in self.formulas)

    def plain_matrix(self, data: Any, names: Sequence[str], reading: Reading | None) -> np.ndarray:
        columns = getattr(data, "columns", ())
        if not isinstance(data, str | os.PathLike | Mapping) and not any(isinstance(c, str) for c in columns):
            x = as_matrix(data, "The new x")
            x = x.T if np.ndim(data) == 1 and len(names) > 1 else x
            if x.shape[1] != len(names):
                raise InputError(
                    f"The new x needs {len(names)} columns, {listing(names)}; it has {x.shape[1]}."
                )
            check_finite(x, names, pd.RangeIndex(len(x)))
            return x
        source = self._open(data, self.covariates(names), reading)
        ones = np.ones(len(source.frame))
        x = np.column_stack([ones if name == INTERCEPT else _new_numbers(source, name) for name in names])
        check_finite(x, names, source.frame.index)
        return x

    def _open(self, data: Any, wanted: Sequence[str], reading: Reading | None) -> Source:
        computed = isinstance(data, pd.DataFrame) and data.attrs.get(_COMPUTED)
        return open_source(data, reading or (Reading() if computed else self.reading), wanted)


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


def _new_numbers(source: Source, name: str) -> pd.Series:
    column = _complete(source.column(name))
    if column.dtype == float:
        return column
    if pd.api.types.is_numeric_dtype(column.cat.categories):
        return column.astype(float)
    check_no_stray_words(column, "", source.reading.decimal)
    raise InputError(f"Column {name!r} held numbers in the fit, but the new data has {column.iloc[0]!r}.")


def _new_labels(source: Source, fitted: pd.Series) -> pd.Series:
    return _with_levels_of(_complete(source.covariate(str(fitted.name), list(fitted.cat.categories))), fitted)


def _with_levels_of(column: pd.Series, fitted: pd.Series) -> pd.Series:
    found = pd.Categorical(column)
    index = LabelIndex(fitted.cat.categories)
    codes = np.array([*map(index.find, found.categories), -1])[found.codes]
    if (codes < 0).any():
        row = int(np.argmax(codes < 0))
        raise InputError(
            f"{fitted.name!r} has the level {listing([found[row]])} in {row_name(column.index, row)}, "
            f"which the fit has not seen. Its levels are {listing(fitted.cat.categories)}. "
            "Correct it or leave the row out."
        )
    return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype), column.index)


def change_columns(
    table: pd.DataFrame, changes: Mapping[str, Any], fitted: pd.DataFrame, covariates: Sequence[str]
) -> pd.DataFrame:
    changed = table.copy()
    changed.attrs[_COMPUTED] = True
    for key, change in changes.items():
        if fold_name(key) not in map(fold_name, covariates):
            raise InputError(f"{key!r} is not a covariate of the model. {suggestion(key, covariates)}")
        name = find_column(key, covariates)
        if not isinstance(change, str | Real | np.bool_):
            raise InputError(
                f"The change to {name!r} must be a number, a label or an expression, not {change!r}."
            )
        if isinstance(fitted[name].dtype, pd.CategoricalDtype):
            values = pd.Series(_labels(change, table, fitted[name]), table.index)
            changed[find_column(name, table.columns)] = _with_levels_of(values, fitted[name]).array
            continue
        values = evaluate(change, table) if isinstance(change, str) else np.full(len(table), change)
        if values.dtype.kind not in "fiub":
            raise InputError(f"{name!r} holds numbers, so it cannot be changed to {change!r}.")
        changed[find_column(name, table.columns)] = values.astype(float)
    return changed


def _labels(change: Any, table: pd.DataFrame, fitted: pd.Series) -> Any:
    """A factor's new values: one of its labels, or failing that an expression."""
    if LabelIndex(fitted.cat.categories).find(change) >= 0 or not isinstance(change, str):
        return change
    if change.replace(" ", "").isalnum() and change not in table.columns:
        raise InputError(
            f"{fitted.name!r} has no level {change!r}. {suggestion(change, map(str, fitted.cat.categories))}"
        )
    try:
        Expression(change)
    except InputError as error:
        raise InputError(
            f"{fitted.name!r} has no level {change!r}, only {listing(fitted.cat.categories)}. {error}"
        ) from None
    return evaluate(change, table)
