"""Which rows of the table a fit uses, and with what weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.design.coding import as_matrix
from ordqr_jax._data.design.survey import Survey, SurveyDesign, sampling_weights, survey_design
from ordqr_jax._data.formulas.expressions import Expression
from ordqr_jax._data.formulas.terms import Variable, column_uses
from ordqr_jax._data.formulas.transforms import Context, Factor
from ordqr_jax._data.labels import make_table, row_name
from ordqr_jax._errors import InputError


class Rows(NamedTuple):
    """The rows used: their columns and weights, and the gaps that cost the others their place."""

    columns: Columns
    weights: np.ndarray
    survey: SurveyDesign | None
    missing: dict[str, int]


def choose_rows(
    whole: Columns,
    outcomes: Sequence[pd.Series],
    needed: Sequence[pd.Series],
    weights: Any,
    survey: Survey | None,
) -> Rows:
    """The rows that have some outcome, every `needed` column and a weight above zero."""
    if survey is not None and weights is not None:
        raise InputError(
            "weights are frequencies, which a survey cannot have. "
            "Give sampling weights as survey.weights alone."
        )
    given = None if weights is None else _weight_column(whole, weights)
    wanted = _subset(whole, survey._condition if survey else None)
    columns = [*outcomes, *([] if given is None else [given]), *needed]
    gaps = [np.asarray(column.array.isna()) & wanted for column in columns]
    counts = {str(c.name): int(np.count_nonzero(gap)) for c, gap in zip(columns, gaps, strict=True)}
    missing = {name: count for name, count in counts.items() if count}
    complete = wanted & ~np.all(gaps[: len(outcomes)], axis=0) & ~np.any(gaps[len(outcomes) :], axis=0)
    used, values = whole.only(complete), np.ones(np.count_nonzero(complete))
    if survey is not None and complete.any():
        values = sampling_weights(survey, used)
    elif given is not None and complete.any():
        column = used.numbers(weights, "weights") if isinstance(weights, str) else given[complete]
        values = _frequencies(column, whole.warnings)
    if zeros := int((values == 0).sum()):
        whole.notes.append(f"Rows with a weight of zero are left out: {zeros:,}.")
    if not values.any():
        causes = [f"{name!r} is missing in {count:,}" for name, count in missing.items()]
        causes += [f"the weight is zero in {zeros:,}"] * bool(zeros)
        raise InputError(f"None of the {wanted.sum():,} rows can be used: {', '.join(causes)}.")
    used, values = used.only(values > 0), values[values > 0]
    if survey is None:
        return Rows(used, values, None, missing)
    design = survey_design(survey, whole, used, values)
    return Rows(used, design.weights / design.weights.mean(), design, missing)


def computed(columns: Columns, variable: Variable) -> tuple[np.ndarray | None, pd.DataFrame]:
    """An expression's number in each row (None if it gives something else), and the columns that it used."""
    index = columns.index
    uses = column_uses([variable]).items()
    read = {name: columns.covariate(name, use.labels, use.as_numbers) for name, use in uses}
    table = make_table(read, index, columns.codes)
    value = variable.evaluate(table, Context(index, weights=np.ones(len(index))))
    is_numbers = not isinstance(value, Factor | pd.Series) and np.shape(value) == (len(index),)
    return (np.asarray(value, float) if is_numbers else None), table


def _subset(columns: Columns, condition: Expression | None) -> np.ndarray:
    if condition is None:
        return np.ones(len(columns.index), bool)
    text = condition.text
    try:
        value = computed(columns.quietly(), Variable(text, condition))[0]
    except InputError as error:
        raise InputError(f"In survey.subset: {error}") from None
    if value is None or not np.isin(value[~np.isnan(value)], [0, 1]).all():
        raise InputError(
            f'survey.subset, {text!r}, is not true or false in each row. Write it as "age >= 65".'
        )
    if not (wanted := value == 1).any():
        raise InputError(f"No row meets survey.subset, {text!r}. Widen the condition.")
    columns.notes.append(f"Rows outside the subset {text} count only for the design: {(~wanted).sum():,}.")
    return wanted


def _weight_column(columns: Columns, weights: Any) -> pd.Series:
    if isinstance(weights, str):
        return columns.read(weights)
    index = columns.index
    values = as_matrix(weights, "weights")
    if values.shape != (len(index), 1):
        raise InputError(f"weights needs one number for each of the {len(index):,} rows, or a column's name.")
    own = weights.index if isinstance(weights, pd.Series) and index.name != "row" else index
    if not own.equals(index) and own.isin(index).all():
        raise InputError("The weights' index is in another order than the table's. Align them first.")
    return pd.Series(values[:, 0], index, name="weights")


def _frequencies(column: pd.Series, warnings: list[str]) -> np.ndarray:
    values = column.to_numpy()
    if (bad := (values < 0) | np.isinf(values)).any():
        row = int(bad.argmax())
        raise InputError(
            f"The weight in {row_name(column.index, row)} of {column.name!r} is {values[row]:g}. "
            "Weights are frequencies: they cannot be negative or infinite."
        )
    if (values > np.floor(values)).any():
        warnings.append(
            f"The weights are not whole numbers. They count as frequencies, {values.sum():,.1f} in all, "
            "so the intervals do not allow for a survey's design. Give sampling weights as "
            f'survey=Survey(weights="{column.name}"), or under [survey] in a config.'
        )
    return values
