"""Setting covariates to other values, as effects and curves do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.design.coding import COMPUTED, with_levels_of
from ordqr_jax._data.formulas.expressions import Expression, evaluate
from ordqr_jax._data.labels import LabelIndex, codes_of, find_column, fold_name, listing
from ordqr_jax._errors import InputError, suggestion


def change_columns(
    table: pd.DataFrame, changes: Mapping[str, Any], fitted: pd.DataFrame, covariates: Sequence[str]
) -> pd.DataFrame:
    changed = table.copy()
    changed.attrs[COMPUTED] = True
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
            changed[find_column(name, table.columns)] = with_levels_of(values, fitted[name]).array
            continue
        values = evaluate(change, table) if isinstance(change, str) else np.full(len(table), change)
        if values.dtype.kind not in "fiub":
            raise InputError(f"{name!r} holds numbers, so it cannot be changed to {change!r}.")
        changed[find_column(name, table.columns)] = values.astype(float)
    return changed


def _labels(change: Any, table: pd.DataFrame, fitted: pd.Series) -> Any:
    """A factor's new values: one of its labels, or failing that an expression."""
    if LabelIndex(fitted.cat.categories, codes_of(fitted)).find(change) >= 0 or not isinstance(change, str):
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
