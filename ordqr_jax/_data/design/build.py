"""From a table and formulas to a checked design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ordqr_jax._data.columns.covariates import read_covariate, read_spare
from ordqr_jax._data.columns.ids import lookalikes, read_ids
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.design.assembly import assemble, outcome_orders, read_outcomes
from ordqr_jax._data.design.coding import Coding
from ordqr_jax._data.design.design import Design
from ordqr_jax._data.design.rows import choose_rows
from ordqr_jax._data.design.survey import Survey
from ordqr_jax._data.files.readers import open_source
from ordqr_jax._data.files.source import Source
from ordqr_jax._data.files.workbooks import SeveralTables
from ordqr_jax._data.formulas.parsing import has_dot, parse_formula
from ordqr_jax._data.formulas.terms import Formula, Implied, column_uses
from ordqr_jax._data.labels import make_table
from ordqr_jax._data.options import Reading, option
from ordqr_jax._errors import InputError


@dataclass(frozen=True)
class _Request:
    """What `build_design` was asked for, with its formulas parsed as far as they can be without the table."""

    formulas: tuple[Formula, ...]
    levels: Any
    weights: Any
    scale: str | Implied | None
    nominal: str | None
    survey: Survey | None
    intercept: bool
    penalised: bool

    @property
    def reserved(self) -> list[str]:
        """The columns that have another job than to be a covariate."""
        names = [name for formula in self.formulas for name in (*formula.outcome.columns, *formula.ids)]
        names += [self.weights] if isinstance(self.weights, str) else []
        return names + (self.survey._columns if self.survey else [])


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
    parsed = tuple(parse_formula(text, (), scale, nominal) for text in texts)
    request = _Request(parsed, levels, weights, scale, nominal, survey, intercept, penalised)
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


def _read_and_build(request: _Request, data: Any, reading: Reading) -> Design:
    orders = outcome_orders([formula.outcome for formula in request.formulas], request.levels)
    wanted = [*request.reserved, *(name for formula in request.formulas for name in formula.covariates)]
    source = open_source(data, reading, wanted, [str(label) for o in orders.values() for label in o or ()])
    try:
        whole = Columns.of(source)
        coding = _coding(request, source)
        _check_formulas(coding.formulas, whole)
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
        own_index = data.index if isinstance(data, pd.DataFrame) else None
        return assemble(rows, orders, matrices, table, coding, own_index, request.penalised)
    except InputError as error:
        if not source.guessed_encoding or str(error).isascii():
            raise
        raise InputError(
            f"{error} The file was read as {source.guessed_encoding}. If its letters look wrong, "
            f"name its encoding, as in {option('encoding', 'cp1250')}."
        ) from None


def _coding(request: _Request, source: Source) -> Coding:
    """The formulas as they apply to this table, where a dot stands for the columns that have no other job."""
    formulas, scale, nominal = request.formulas, request.scale, request.nominal
    texts = [formula.text for formula in formulas]
    dot: tuple[str, ...] = ()
    if any(isinstance(text, str) and has_dot(text) for text in (*texts, scale, nominal)):
        reserved = set(map(source.find, request.reserved))
        dot = tuple(name for name in source.names if name not in reserved)
        formulas = tuple(parse_formula(text, dot, scale, nominal) for text in texts)
    reading = Reading(missing=source.reading.missing)
    return Coding(formulas, request.intercept, reading, dot, isinstance(scale, Implied))


def _check_formulas(formulas: Sequence[Formula], columns: Columns) -> None:
    find = columns.source.find
    for formula in formulas:
        extras = {
            "A scale equation": formula.scale,
            "nominal": formula.nominal,
            "A group term": formula.groups,
        }
        if len(formulas) > 1 and any(extras.values()):
            what = next(name for name, part in extras.items() if part)
            raise InputError(f"{what} is for one outcome only. Leave it out, or fit each outcome by itself.")
        left = {name: find(name) for name in formula.outcome.columns}
        right = {name: find(name) for name in (*formula.covariates, *formula.ids)}
        if both := set(left.values()) & set(right.values()):
            raise InputError(
                f"{min(both)!r} is on both sides of {formula.text!r}. Leave it out on the right."
            )
        for group in formula.groups:
            if len(group.ids) == 1 and find(group.ids[0]) in map(find, formula.covariates):
                raise InputError(
                    f"{group.ids[0]!r} is both the id of a group term and a covariate, so the two would explain "
                    "the same differences. Leave it out as a covariate. If a trend across the groups is meant, "
                    "copy the column under another name."
                )
        columns.notes += [
            f"{name!r} is read from the column {found!r}."
            for name, found in (left | right).items()
            if found != name
        ]
        columns.notes += [
            f"{':'.join(part.name for part in term)} is nominal, so it is left out of the location."
            for term in formula.nominal
            if term in formula.terms
        ]
    for name in columns.source.reading._missing_by_column:
        find(name)
