"""From a table and formulas to a checked design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ordqr_jax._data.columns.covariates import read_covariate, read_spare
from ordqr_jax._data.columns.ids import lookalikes, read_ids
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.design.assembly import Orders, assemble, outcome_orders, read_outcomes
from ordqr_jax._data.design.design import Design
from ordqr_jax._data.design.request import Request
from ordqr_jax._data.design.rows import choose_rows
from ordqr_jax._data.design.survey import Survey
from ordqr_jax._data.files.readers import open_source
from ordqr_jax._data.files.workbooks import SeveralTables
from ordqr_jax._data.formulas.terms import Implied, column_uses
from ordqr_jax._data.labels import make_table
from ordqr_jax._data.options import Reading, option
from ordqr_jax._errors import InputError


def build_design(
    formulas: Sequence[str],
    data: Any,
    *,
    levels: Any = None,
    weights: Any = None,
    reading: Reading | None = None,
    scale: str | Implied | None = None,
    nominal: str | None = None,
    survey: Survey | None = None,
    intercept: bool = True,
    penalised: bool = False,
) -> Design:
    """The design of one formula for each outcome.

    Args:
        formulas: Texts such as "y ~ x + (1 | id)".
        data: A frame, or a file's path.
        levels: The outcomes' levels from lowest to highest: one list, or a list for each by name.
        weights: Frequencies, as a column's name or an array.
        reading: How to read the table.
        scale: The covariates of the error's scale, as "~ a + b" or `SAME_AS_LOCATION`.
        nominal: The covariates whose slopes differ by threshold, as "~ a".
        survey: The columns of a survey's design.
        intercept: False for a model whose cut-points are all free.
        penalised: Whether the prior can cope with collinear columns.

    >>> table = {"y": [1, 2, 1, 3, 2], "x": [4, 1, 2, 3, 5]}
    >>> build_design(["y ~ x"], table, scale="~ x").outcomes[0].x[0]
    array([1., 4., 1.])
    """
    texts = [formulas] if isinstance(formulas, str) else list(formulas)
    if not texts:
        raise InputError('Give a formula, such as "y ~ x1 + x2".')
    request = Request(texts, levels, weights, scale, nominal, survey, intercept, penalised)
    reading = reading or Reading()
    try:
        return _read_and_build(request, data, reading)
    except MemoryError:
        raise InputError(
            "The table and its design do not fit in memory. Use fewer rows, terms or factor levels."
        ) from None
    except SeveralTables as choice:
        # Say at once what else that table needs, so that one more try is enough.
        try:
            _read_and_build(request, data, reading.model_copy(update={"sheet": choice.example}))
        except InputError as error:
            raise InputError(f"{choice} That one needs more. {error}") from None
        raise InputError(str(choice)) from None


def _read_and_build(request: Request, data: Any, reading: Reading) -> Design:
    orders = outcome_orders([formula.outcome for formula in request.formulas], request.levels)
    labels = [str(label) for order in orders.values() for label in order or ()]
    source = open_source(data, reading, request.wanted, labels)
    try:
        return _build(
            request, orders, Columns.of(source), data.index if isinstance(data, pd.DataFrame) else None
        )
    except InputError as error:
        if not source.guessed_encoding or str(error).isascii():
            raise
        raise InputError(
            f"{error} The file was read as {source.guessed_encoding}. If its letters look wrong, "
            f"name its encoding, as in {option('encoding', 'cp1250')}."
        ) from None


def _build(request: Request, orders: Orders, whole: Columns, own_index: pd.Index | None) -> Design:
    coding = request.coding(whole)
    uses = column_uses(variable for formula in coding.formulas for variable in formula.variables)
    ids = [name for name in coding.formulas[0].ids if name not in uses]
    needed = [whole.read(name, use.labels) for name, use in uses.items()]
    needed += [read_ids(whole, name) for name in ids]
    rows = choose_rows(whole, read_outcomes(whole, orders), needed, request.weights, request.survey)

    # Only the rows used decide what a column holds, so trouble in a dropped row has no effect.
    used = rows.columns
    read = {
        name: read_covariate(used, name, use.labels, alone=use.alone, as_numbers=use.as_numbers)
        for name, use in uses.items()
    }
    for name in ids:
        read[name] = read_ids(used, name)
        used.warnings += lookalikes(read[name])
    table = make_table(read | read_spare(used, read), used.index, used.codes)
    matrices = coding.learn(table, rows.weights)
    table.index = pd.RangeIndex(len(table))
    return assemble(rows, orders, matrices, table, coding, own_index, request.penalised)
