"""Putting a design together from its outcomes and covariates, and checking that it can be estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.columns.levels import code_outcome, given_levels
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.design.coding import Coding
from ordqr_jax._data.design.collinearity import check_collinearity, check_scale
from ordqr_jax._data.design.design import Design, Outcome
from ordqr_jax._data.design.grouping import check_groups, groupings
from ordqr_jax._data.design.rows import Rows, computed
from ordqr_jax._data.design.separation import check_separation
from ordqr_jax._data.formulas.matrix import Matrix
from ordqr_jax._data.formulas.terms import Variable
from ordqr_jax._data.labels import Label, find_column, fold_name, listing
from ordqr_jax._errors import InputError, suggestion

# Each outcome, with the order of its levels if the user gave one.
Orders = dict[Variable, list[Label] | None]


def outcome_orders(variables: Sequence[Variable], levels: Any) -> Orders:
    names = [variable.name for variable in variables]
    if len(set(names)) < len(names):
        raise InputError(f"The outcomes {listing(names)} must all be different.")
    if not isinstance(levels, Mapping):
        return dict.fromkeys(variables, None if levels is None else given_levels(levels))
    orders: Orders = dict.fromkeys(variables)
    for key, order in levels.items():
        if fold_name(str(key)) not in map(fold_name, names):
            raise InputError(f"levels names {key!r}, which is not an outcome. {suggestion(str(key), names)}")
        orders[variables[names.index(find_column(str(key), names))]] = given_levels(order)
    return orders


def read_outcomes(columns: Columns, orders: Orders) -> list[pd.Series]:
    return [
        _computed_outcome(columns, variable)
        if variable.expression
        else columns.read(variable.name, order or ())
        for variable, order in orders.items()
    ]


def _computed_outcome(columns: Columns, variable: Variable) -> pd.Series:
    value, table = computed(columns, variable)
    if value is None:
        raise InputError(
            f"The outcome {variable.name!r} must be a column or a number for each row. Order it with levels."
        )
    return pd.Series(np.where(table.isna().any(axis=1), np.nan, value), columns.index, name=variable.name)


def assemble(
    rows: Rows,
    orders: Orders,
    matrices: Sequence[Matrix],
    table: pd.DataFrame,
    coding: Coding,
    own_index: pd.Index | None,
    penalised: bool,
) -> Design:
    """The design of the chosen rows. `own_index` labels all the user's rows, if they came in pandas."""
    columns = rows.columns
    outcomes = []
    for (variable, order), column, matrix in zip(
        orders.items(), read_outcomes(columns, orders), matrices, strict=True
    ):
        levels, codes = code_outcome(column, order, columns, computed=variable.expression is not None)
        outcomes.append(Outcome(variable.name, levels, codes, *matrix[:4]))
    groups = groupings(coding.group_terms, matrices[0].effects, table)
    columns.warnings += check_groups(groups, matrices[0].x)
    for outcome in outcomes:
        columns.warnings += _identification_warnings(outcome, coding.intercept, penalised)
    positions = columns.positions
    return Design(
        tuple(outcomes),
        rows.weights,
        table,
        len(columns.source.frame) - len(positions),
        rows.missing,
        tuple(dict.fromkeys(columns.notes)),
        tuple(dict.fromkeys(columns.warnings)),
        coding,
        groups,
        rows.survey,
        positions,
        pd.Index(positions, name="row") if own_index is None else own_index[positions],
    )


def _identification_warnings(outcome: Outcome, intercept: bool, penalised: bool) -> list[str]:
    # A nominal column shifts the latent outcome as a location column does, so they are checked together.
    x = np.hstack([outcome.location, outcome.nominal]) if outcome.nominal_columns else outcome.location
    names, codes = outcome.columns + outcome.nominal_columns, outcome.codes
    if not (seen := codes >= 0).all():
        x, codes = x[seen], codes[seen]
    warnings = check_collinearity(x, names, intercept, penalised)
    warnings += check_scale(outcome.scale, outcome.scale_columns, penalised)
    separation = check_separation(x, codes, names, outcome.name)
    # Slopes that differ by threshold have no bound as soon as the rows are separated at one threshold.
    for threshold in np.unique(codes)[:-1] if outcome.nominal_columns else ():
        above = (codes > threshold).astype(int)
        split = f"{outcome.name} > {outcome.levels[threshold]}"
        separation = separation or check_separation(outcome.nominal, above, outcome.nominal_columns, split)
    return warnings + separation
