"""From a table and formulas to a checked design."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.assembly import assemble
from ordqr_jax._data.cells import check_no_stray_words
from ordqr_jax._data.coding import Coding
from ordqr_jax._data.design import Design
from ordqr_jax._data.formulas import (
    Use,
    column_uses,
    has_dot,
    parse_formula,
)
from ordqr_jax._data.labels import listing
from ordqr_jax._data.levels import given_levels
from ordqr_jax._data.options import Reading, option
from ordqr_jax._data.readers import open_source
from ordqr_jax._data.source import Source
from ordqr_jax._data.workbooks import SeveralTables
from ordqr_jax._errors import InputError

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
        source = open_source(data, reading, wanted, _labels_in(levels))
        try:
            dot: tuple[str, ...] = ()
            if any(map(has_dot, texts)):
                taken = {source.find(name) for f in parsed for name in (*f.outcome.columns, *weight_column)}
                dot = tuple(name for name in source.frame.columns if name not in taken)
            expanded = tuple(parse_formula(text, dot) for text in texts) if dot else parsed
            coding = Coding(expanded, intercept, Reading(missing=reading.missing), dot)
            outcomes = [formula.outcome for formula in expanded]
            return assemble(source, outcomes, _covariates(source, coding), coding, levels, weights, penalised)
        except InputError as error:
            if not source.guessed_encoding or str(error).isascii():
                raise
            raise InputError(
                f"{error} The file was read as {source.guessed_encoding}. If its letters look wrong, "
                f"name its encoding, as in {option('encoding', 'cp1250')}."
            ) from None

    try:
        return build(reading)
    except MemoryError:
        raise InputError(
            "The table and its design do not fit in memory. Use fewer rows, terms or factor levels."
        ) from None
    except SeveralTables as choice:
        # Say at once what else that table needs, so that one more try is enough.
        try:
            build(reading.model_copy(update={"sheet": choice.example}))
        except InputError as error:
            raise InputError(f"{choice} That one needs more. {error}") from None
        raise InputError(str(choice)) from None


def _labels_in(levels: Any) -> list[str]:
    orders = levels.values() if isinstance(levels, Mapping) else [] if levels is None else [levels]
    return [str(label) for order in orders for label in given_levels(order)]


def _covariates(source: Source, coding: Coding) -> pd.DataFrame:
    """The columns that the right-hand sides use, under the names that the formulas give them."""
    for formula in coding.formulas:
        left = {name: source.find(name) for name in formula.outcome.columns}
        right = {name: source.find(name) for name in formula.covariates}
        if both := set(left.values()) & set(right.values()):
            raise InputError(
                f"{min(both)!r} is on both sides of {formula.text!r}. Leave it out on the right."
            )
        source.notes += [
            f"{name!r} is read from the column {found!r}."
            for name, found in (left | right).items()
            if found != name
        ]
    if isinstance(source.reading.missing, dict):
        for name in source.reading.missing:
            source.find(name)
    uses = column_uses(variable for formula in coding.formulas for variable in formula.variables)
    return pd.DataFrame(
        {name: _covariate(source, name, use).array for name, use in uses.items()}, source.frame.index
    )


def _covariate(source: Source, name: str, use: Use) -> pd.Series:
    column = source.covariate(name, use.labels, use.as_numbers)
    written = name if name.isidentifier() else f"`{name}`"
    remedy = f"If it is a factor, write C({written}) in the formula."
    if column.dtype == float:
        # Other software would make a factor of this, and whole numbers may well be meant as one.
        values = (
            column.dropna().unique() if use.alone and source.typed and source.is_text(name) else np.empty(0)
        )
        if len(values) > 2 and (values == np.floor(values)).all():
            source.warnings.append(f"{name!r} holds numbers as text, and is used as numbers. {remedy}")
        return column
    labels = column.cat.categories
    if not source.is_text(name):
        return column
    if use.alone or use.as_numbers:
        check_no_stray_words(column, remedy, source.reading.decimal)
        like_numbers = len(labels) > 12 and all(re.search(r"\d", label) for label in labels[:100])
        if like_numbers or len(labels) > _MANY_LEVELS:
            source.warnings.append(
                f"{name!r} is text ({listing(labels, 3)}), so it is a factor. "
                f"If that is meant, write C({written})."
            )
    return source.merge_spellings(column) if len(labels) <= 10 * limits.MAX_FACTOR_LEVELS else column
