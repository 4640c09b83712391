"""From a table and formulas, or from arrays, to a checked design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.cells import check_no_stray_words, row_name
from ordqr_jax._data.coding import Coding, as_matrix
from ordqr_jax._data.collinearity import check_collinearity
from ordqr_jax._data.design import Design, Outcome
from ordqr_jax._data.formulas import INTERCEPT, Variable, check_finite, has_dot, parse_formula
from ordqr_jax._data.labels import Label, find_column, fold, listing
from ordqr_jax._data.levels import code_outcome, given_levels
from ordqr_jax._data.options import Reading
from ordqr_jax._data.readers import open_source
from ordqr_jax._data.separation import check_separation
from ordqr_jax._data.source import Source
from ordqr_jax._data.transforms import Context, Factor
from ordqr_jax._data.workbooks import SeveralTables
from ordqr_jax._errors import InputError, suggestion

_MANY_LEVELS = 60


def build_design(
    formulas: Sequence[str],
    data: Any,
    *,
    levels: Any = None,
    weights: Any = None,
    reading: Reading | None = None,
    intercept: bool = True,
    penalised: bool = False,
) -> Design:
    """The design of one formula for each outcome. `intercept=False` is for models with free cut-points."""
    texts = [formulas] if isinstance(formulas, str) else list(formulas)
    if not texts:
        raise InputError('Give a formula, such as "y ~ x1 + x2".')
    reading = reading or Reading()
    parsed = tuple(parse_formula(text) for text in texts)
    weight_column = [weights] if isinstance(weights, str) else []
    wanted = [name for f in parsed for name in (*f.outcome.columns, *f.covariates)] + weight_column

    def build(reading: Reading) -> Design:
        source = open_source(data, reading, wanted)
        dot: tuple[str, ...] = ()
        if any(map(has_dot, texts)):
            taken = {fold(name) for f in parsed for name in (*f.outcome.columns, *weight_column)}
            dot = tuple(name for name in source.frame.columns if fold(name) not in taken)
        expanded = tuple(parse_formula(text, dot) for text in texts) if dot else parsed
        coding = Coding(expanded, intercept, Reading(missing=reading.missing), dot)
        return _from_formulas(source, coding, levels, weights, penalised)

    try:
        return build(reading)
    except SeveralTables as choice:
        # Say at once what else the first table needs, so that one more try is enough.
        try:
            build(reading.model_copy(update={"sheet": choice.tables[0]}))
        except InputError as error:
            raise InputError(f"{choice} That one needs more. {error}") from None
        raise InputError(str(choice)) from None


def design_from_arrays(
    y: Any,
    x: Any,
    *,
    names: Sequence[str] | None = None,
    levels: Any = None,
    weights: Any = None,
    intercept: bool = True,
    penalised: bool = False,
) -> Design:
    """The design whose matrix is `x` as given. `y` has one column for each outcome."""
    if len(shape := getattr(x, "shape", ())) == 2:
        limits.check_rows(shape[0])
        limits.check_design(*shape)
    matrix = as_matrix(x, "x")
    columns = _column_names(matrix, names, getattr(x, "columns", None))
    outcomes = _outcome_frame(y)
    if len(outcomes) != len(matrix):
        raise InputError(f"y has {len(outcomes):,} rows but x has {len(matrix):,}. They must match.")
    if (
        isinstance(x, pd.DataFrame)
        and isinstance(y, pd.Series | pd.DataFrame)
        and not x.index.equals(y.index)
    ):
        raise InputError(
            "x and y have different indexes, so their rows may not match. Align them, or pass arrays."
        )
    source = open_source(outcomes, Reading())
    table = pd.DataFrame(matrix, source.frame.index, columns)
    variables = [Variable(name) for name in source.frame.columns]
    design = _assemble(source, variables, table, Coding(intercept=intercept), levels, weights, penalised)
    return replace(design, table=design.table.reset_index(drop=True))


def _column_names(x: np.ndarray, names: Sequence[str] | None, own: Any) -> list[str]:
    if names is None and own is not None and all(isinstance(name, str) for name in own):
        names = list(own)
    ones = np.flatnonzero((x == 1).all(axis=0))[:1]
    if names is None:
        numbered = (f"x{number}" for number in range(1, x.shape[1] + 1))
        return [INTERCEPT if place in ones else next(numbered) for place in range(x.shape[1])]
    names = [" ".join(str(name).split()) for name in names]
    if len(names) != x.shape[1] or len(set(names)) < len(names):
        raise InputError(f"x needs {x.shape[1]} different column names; got {listing(names)}.")
    if INTERCEPT in names and not (x[:, names.index(INTERCEPT)] == 1).all():
        raise InputError(f"The column called {INTERCEPT!r} must be all ones. Give it another name.")
    return names


def _outcome_frame(y: Any) -> pd.DataFrame:
    y = y.to_pandas() if hasattr(y, "to_pandas") else y
    if not isinstance(y, pd.DataFrame | pd.Series | pd.Categorical | list | np.ndarray):
        y = np.asarray(y)
    if np.ndim(y) not in (1, 2):
        raise InputError(
            f"y must have one value for each row, or a column for each outcome; its shape is {np.shape(y)}."
        )
    frame = pd.DataFrame(y).reset_index(drop=True)
    if all(isinstance(name, str) and name for name in frame.columns):
        return frame
    return frame.set_axis(
        [f"y{i + 1}" for i in range(frame.shape[1])] if frame.shape[1] > 1 else ["y"], axis=1
    )


def _from_formulas(source: Source, coding: Coding, levels: Any, weights: Any, penalised: bool) -> Design:
    for formula in coding.formulas:
        if both := set(map(fold, formula.outcome.columns)) & set(map(fold, formula.covariates)):
            raise InputError(
                f"{both.pop()!r} is on both sides of {formula.text!r}. Leave it out of the covariates."
            )
    names = coding.covariates(())
    outcomes = [formula.outcome for formula in coding.formulas]
    for name in (*(column for outcome in outcomes for column in outcome.columns), *names):
        if (found := find_column(name, source.frame.columns)) != name:
            source.notes.append(f"{name!r} is read from the column {found!r}.")
    for name in source.reading.missing if isinstance(source.reading.missing, dict) else ():
        find_column(name, source.frame.columns)
    as_numbers = {name for f in coding.formulas for name in f.covariates if name not in f.label_columns}
    columns = {name: _covariate(source, name, name not in as_numbers).array for name in names}
    table = pd.DataFrame(columns, pd.RangeIndex(len(source.frame))).set_axis(source.frame.index)
    return _assemble(source, outcomes, table, coding, levels, weights, penalised)


def _covariate(source: Source, name: str, as_labels: bool) -> pd.Series:
    column = source.covariate(name)
    if column.dtype == float:
        return column
    if not isinstance(column.dtype, pd.CategoricalDtype):
        raise InputError(
            f"Column {name!r} holds {column.dtype} values. Convert it to numbers, such as years or days."
        )
    if not source.is_text(name):
        return column
    count = len(column.cat.categories)
    if not as_labels:
        check_no_stray_words(column, f"If it is a factor, write C({name}) in the formula.")
        if count > _MANY_LEVELS:
            source.warnings.append(
                f"{name!r} is text, so it is a factor with {count:,} levels: {listing(column.cat.categories, 3)}."
            )
    return source.merge_spellings(column) if count <= 10 * limits.MAX_FACTOR_LEVELS else column


def _assemble(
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
        if fold(str(key)) not in map(fold, names):
            raise InputError(f"levels names {key!r}, which is not an outcome. {suggestion(str(key), names)}")
        orders[find_column(str(key), names)] = given_levels(order)
    return orders


def _response(source: Source, variable: Variable, order: list[Label] | None) -> pd.Series:
    index = source.frame.index
    if variable.expression is None:
        return source.column(variable.name, order or ())
    table = pd.DataFrame({name: source.covariate(name).array for name in variable.columns}, index)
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
            check_no_stray_words(column.astype("category"), "")
            raise InputError(
                f"The weights in {weights!r} must be numbers, not {listing(column.dropna()[:1])}."
            )
    else:
        values = as_matrix(weights, "weights")
        if values.shape != (len(index), 1):
            raise InputError(
                f"weights needs one number for each of the {len(index):,} rows, or a column's name."
            )
        column = pd.Series(values[:, 0], index, name="weights")
    if (bad := ((column < 0) | np.isinf(column)).to_numpy()).any():
        row = int(bad.argmax())
        raise InputError(
            f"The weight in {row_name(index, row)} of {column.name!r} is {column.iloc[row]:g}. "
            "Weights are frequencies: they cannot be negative or infinite."
        )
    if (column.dropna() % 1 != 0).any():
        source.warnings.append(
            f"The weights are not whole numbers. They count as frequencies of {column.sum():,.1f} observations in all, "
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
    """Other columns that can define a subsample: numbers and short lists of labels, but no IDs or free text."""
    rows = int(used.sum())
    # What is said about columns that the model does not use would only distract.
    quiet = replace(source, notes=[], warnings=[])
    skip = set(map(fold, taken))
    room = min(limits.MAX_SPARE_COLUMNS, limits.MAX_SPARE_CELLS // rows)
    columns = {}
    for name in [name for name in source.frame.columns if fold(name) not in skip][:room]:
        try:
            column = quiet.covariate(name)
        except InputError:
            continue
        if column.dtype == float:
            values = column.to_numpy()[used]
            if rows < 50 or (values % 1 != 0).any() or len(pd.unique(values)) < rows:
                columns[name] = values
        elif isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) <= min(
            250, max(2, len(used) // 2)
        ):
            columns[name] = (quiet.merge_spellings(column) if source.is_text(name) else column).array[used]
    return pd.DataFrame(columns, pd.RangeIndex(rows))
