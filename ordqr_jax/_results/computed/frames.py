"""How results are indexed: by quantile where there are several, and by the rows of the user's table."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr_jax._errors import FitWarning, InputError

if TYPE_CHECKING:
    from ordqr_jax._data import Design
    from ordqr_jax._results.posterior import Posterior


def joined(keys: Sequence[Any], parts: Sequence[pd.DataFrame], name: str, axis: Any = 0) -> pd.DataFrame:
    """The parts under a new outer index level, which is left out if there is only one."""
    return parts[0] if len(parts) == 1 else pd.concat(parts, keys=keys, names=[name], axis=axis)


def by_quantile(posterior: Posterior, rows: list[dict[str, float]]) -> pd.DataFrame:
    """A table with one row for each quantile."""
    return pd.DataFrame(rows, index=pd.Index(posterior.quantiles, name="quantile"))


def index_of(posterior: Posterior, quantile: Any) -> int:
    """The position of a quantile that the user names, among those that were fitted."""
    for index, fitted in enumerate(posterior.quantiles):
        if fitted is not None and isinstance(quantile, float | np.floating) and np.isclose(fitted, quantile):
            return index
    fitted_ones = ", ".join(f"{q:g}" for q in posterior.quantiles if q is not None)
    remedy = f"Give one of {fitted_ones}." if fitted_ones else "Its model has none, so leave it out."
    raise InputError(f"The fit has no quantile {quantile!r}. {remedy}")


def draws_table(posterior: Posterior, draws: np.ndarray, axes: Sequence[str]) -> pd.DataFrame:
    """A column for each parameter, from an array of shape (quantiles, *axes, parameters)."""
    ranges = [posterior.quantiles, *map(range, draws.shape[1:-1])]
    index = pd.MultiIndex.from_product(ranges, names=["quantile", *axes])
    values, names = draws.reshape(len(index), -1), list(posterior.model.names)
    return pd.DataFrame(values, index if len(draws) > 1 else index.droplevel("quantile"), names, copy=True)


def row_labels(design: Design) -> pd.Index:
    """The labels that the fit's rows have in the user's table, so that results join to it."""
    if design.rows is None:
        warnings.warn(
            f"This fit was saved without its rows' labels, and it dropped {design.n_dropped:,} rows. The "
            "result numbers the rows that were kept, so do not join it to your table. Give predict the "
            "table itself, or fit again.",
            FitWarning,
            stacklevel=4,
        )
        return pd.RangeIndex(len(design.weights), name="kept_row")
    labels = design.rows
    if design.n_dropped and not labels.is_unique:
        warnings.warn(
            "The index of your table repeats labels and the fit dropped rows, so this result cannot be "
            "joined to the table. Fit to table.reset_index() instead.",
            FitWarning,
            stacklevel=4,
        )
    return labels.rename("row") if labels.names == [None] else labels
