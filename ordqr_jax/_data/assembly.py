"""Choosing the rows of a design, and coding and checking them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.cells import check_no_stray_words, row_name
from ordqr_jax._data.coding import Coding, as_matrix
from ordqr_jax._data.collinearity import check_collinearity
from ordqr_jax._data.design import Design, Outcome
from ordqr_jax._data.formulas import (
    Variable,
    check_finite,
    column_uses,
)
from ordqr_jax._data.labels import Label, find_column, fold_name, listing
from ordqr_jax._data.levels import code_outcome, given_levels
from ordqr_jax._data.separation import check_separation
from ordqr_jax._data.source import Source
from ordqr_jax._data.transforms import Context, Factor
from ordqr_jax._errors import InputError, suggestion

_MAX_SPARE_LEVELS = 250


def assemble(
    source: Source,
    variables: list[Variable],
    table: pd.DataFrame,
    coding: Coding,
    levels: Any,
    weights: Any,
    penalised: bool,
) -> Design:
    """Drop the rows that cannot be used, then code and check the rest."""
    names = [variable.name for variable in variables]
    if len(set(names)) < len(names):
        raise InputError(f"The outcomes {listing(names)} must all be different.")
    orders = _levels_by_outcome(levels, names)
    responses = [_response(source, variable, orders[variable.name]) for variable in variables]
    frequencies = _weights(source, weights)
    used, missing = _rows_used(source, responses, table, frequencies)
    table, frequencies = _subset(table, used), frequencies[used]
    coded = []
    for variable, response in zip(variables, responses, strict=True):
        plain = variable.expression is None
        is_text = plain and response.dtype != float and source.is_text(variable.name)
        labels = source.labels(variable.name) if plain else {}
        coded.append(code_outcome(response[used], orders[variable.name], labels, source, is_text))
    matrices = coding.learn(table, frequencies.to_numpy())
    if not matrices:
        matrices = [(np.ascontiguousarray(table, float), tuple(table.columns))] * len(names)
        check_finite(*matrices[0], table.index)
    outcomes = tuple(Outcome(name, *y, *x) for name, y, x in zip(names, coded, matrices, strict=True))
    for outcome in outcomes:
        source.warnings += _identification_warnings(outcome, coding.intercept, penalised)
    if coding.formulas:
        table = pd.concat([table.reset_index(drop=True), _spare_columns(source, table.columns, used)], axis=1)
    notes, warnings = tuple(dict.fromkeys(source.notes)), tuple(dict.fromkeys(source.warnings))
    return Design(
        outcomes, frequencies.to_numpy(copy=True), table, int((~used).sum()), missing, notes, warnings, coding
    )


def _levels_by_outcome(levels: Any, names: list[str]) -> dict[str, list[Label] | None]:
    if not isinstance(levels, Mapping):
        return dict.fromkeys(names, None if levels is None else given_levels(levels))
    orders: dict[str, list[Label] | None] = dict.fromkeys(names)
    for key, order in levels.items():
        if fold_name(str(key)) not in map(fold_name, names):
            raise InputError(f"levels names {key!r}, which is not an outcome. {suggestion(str(key), names)}")
        orders[find_column(str(key), names)] = given_levels(order)
    return orders


def _response(source: Source, variable: Variable, order: list[Label] | None) -> pd.Series:
    index = source.frame.index
    if variable.expression is None:
        return source.column(variable.name, order or ())
    uses = column_uses([variable]).items()
    table = pd.DataFrame(
        {name: source.covariate(name, use.labels, use.as_numbers).array for name, use in uses}, index
    )
    value = variable.evaluate(table, Context(index, weights=np.ones(len(index))))
    if isinstance(value, Factor | pd.Series) or np.shape(value) != (len(index),):
        raise InputError(
            f"The outcome {variable.name!r} must be a column or a number for each row. Order it with levels."
        )
    return pd.Series(value, index, float, variable.name).mask(table.isna().any(axis=1).to_numpy())


def _weights(source: Source, weights: Any) -> pd.Series:
    index = source.frame.index
    if weights is None:
        return pd.Series(1.0, index)
    if isinstance(weights, str):
        column = source.column(weights)
        if column.dtype != float:
            check_no_stray_words(column, "", source.reading.decimal)
            raise InputError(
                f"The weights in {weights!r} must be numbers, not {listing(column.dropna()[:1])}."
            )
    else:
        values = as_matrix(weights, "weights")
        if values.shape != (len(index), 1):
            raise InputError(
                f"weights needs one number for each of the {len(index):,} rows, or a column's name."
            )
        own = weights.index if isinstance(weights, pd.Series) and index.name != "row" else index
        if not own.equals(index) and own.isin(index).all():
            raise InputError("The weights' index is in another order than the table's. Align them first.")
        column = pd.Series(values[:, 0], index, name="weights")
    if (bad := ((column < 0) | np.isinf(column)).to_numpy()).any():
        row = int(bad.argmax())
        raise InputError(
            f"The weight in {row_name(index, row)} of {column.name!r} is {column.iloc[row]:g}. "
            "Weights are frequencies: they cannot be negative or infinite."
        )
    if (column > np.floor(column)).any():
        source.warnings.append(
            f"The weights are not whole numbers. They count as frequencies, {column.sum():,.1f} in all, "
            "so the intervals do not allow for a survey's design."
        )
    return column


def _rows_used(
    source: Source, responses: list[pd.Series], table: pd.DataFrame, weights: pd.Series
) -> tuple[np.ndarray, dict[str, int]]:
    """Which rows have every covariate, some outcome and some weight; and the gaps in each column."""
    gaps = table.isna()
    counts = {str(column.name): int(column.isna().sum()) for column in (*responses, weights)}
    missing = {name: int(count) for name, count in (counts | gaps.sum().to_dict()).items() if count}
    answered = np.any([response.notna().to_numpy() for response in responses], axis=0)
    used = answered & ~gaps.to_numpy(bool).any(axis=1) & (weights > 0).to_numpy()
    if zeros := int((weights == 0).sum()):
        source.notes.append(f"Rows with a weight of zero are left out: {zeros:,}.")
    if not used.any():
        causes = [f"{name!r} is missing in {count:,}" for name, count in missing.items()]
        causes += [f"the weight is zero in {zeros:,}"] * bool(zeros)
        raise InputError(f"None of the {len(used):,} rows can be used: {', '.join(causes)}.")
    return used, missing


def _subset(table: pd.DataFrame, used: np.ndarray) -> pd.DataFrame:
    table = table.loc[used].copy()
    for name in table.select_dtypes("category"):
        table[name] = table[name].array.remove_unused_categories()
    return table


def _identification_warnings(outcome: Outcome, intercept: bool, penalised: bool) -> list[str]:
    seen = outcome.codes >= 0
    x = outcome.x if seen.all() else outcome.x[seen]
    warnings = check_collinearity(x, outcome.columns, intercept, penalised)
    return warnings + check_separation(x, outcome.codes[seen], outcome.columns, outcome.name)


def _spare_columns(source: Source, taken: pd.Index, used: np.ndarray) -> pd.DataFrame:
    """Other columns that can define a subsample: numbers and factors, but no IDs or free text."""
    rows = int(used.sum())
    # What is said about columns that the model does not use would only distract.
    quiet = replace(source, notes=[], warnings=[])
    skip = {*taken, *map(source.find, taken)}
    room = min(limits.MAX_SPARE_COLUMNS, limits.MAX_SPARE_CELLS // rows)
    most_levels = min(_MAX_SPARE_LEVELS, max(2, len(used) // 2))
    columns = {}
    for name in [name for name in source.unique_names if name not in skip][:room]:
        try:
            column = quiet.covariate(name)
        except InputError:
            continue
        if column.dtype == float:
            values = column.to_numpy()[used]
            like_an_id = rows >= 50 and (values == np.floor(values)).all() and len(pd.unique(values)) == rows
            if not like_an_id:
                columns[name] = values
        elif 0 < len(column.cat.categories) <= most_levels:
            columns[name] = (quiet.merge_spellings(column) if source.is_text(name) else column).array[used]
    return pd.DataFrame(columns, pd.RangeIndex(rows))
