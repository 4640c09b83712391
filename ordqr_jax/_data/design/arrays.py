"""From plain arrays to a checked design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.design.assembly import assemble, outcome_orders, read_outcomes
from ordqr_jax._data.design.coding import Coding, as_matrix
from ordqr_jax._data.design.collinearity import spans_constant
from ordqr_jax._data.design.design import Design
from ordqr_jax._data.design.rows import choose_rows
from ordqr_jax._data.files.readers import open_source
from ordqr_jax._data.formulas import INTERCEPT
from ordqr_jax._data.formulas.matrix import Matrix, check_finite
from ordqr_jax._data.formulas.terms import Variable
from ordqr_jax._data.labels import listing, tidy
from ordqr_jax._data.options import Reading
from ordqr_jax._errors import InputError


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
    if getattr(x, "ndim", 0) == 2:
        limits.check_design(*x.shape)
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
    whole = Columns.of(open_source(outcomes, Reading()))
    orders = outcome_orders([Variable(name) for name in whole.source.names], levels)
    needed = [
        pd.Series(column, name=name, copy=False) for name, column in zip(columns, matrix.T, strict=True)
    ]
    rows = choose_rows(whole, read_outcomes(whole, orders), needed, weights, None)
    matrix = np.ascontiguousarray(matrix[rows.columns.positions])
    check_finite(matrix, columns, rows.columns.index)
    own_index = next((part.index for part in (x, y) if isinstance(part, pd.Series | pd.DataFrame)), None)
    matrices = [Matrix(matrix, tuple(columns))] * len(orders)
    table = pd.DataFrame(matrix, columns=columns, copy=True)
    design = assemble(rows, orders, matrices, table, Coding(intercept=intercept), own_index, penalised)
    if not intercept or spans_constant(matrix):
        return design
    warning = (
        "x has no column of ones, so the model has no intercept although a cut-point is fixed. "
        "Add one unless that is meant."
    )
    return replace(design, warnings=(*design.warnings, warning))


def _column_names(x: np.ndarray, names: Sequence[str] | None, own: Any) -> list[str]:
    if names is None:
        ones = np.flatnonzero((x == 1).all(axis=0))[:1]
        if own is None or not all(isinstance(name, str) for name in own):
            numbered = (f"x{number}" for number in range(1, x.shape[1] + 1))
            return [INTERCEPT if place in ones else next(numbered) for place in range(x.shape[1])]
        names = [
            INTERCEPT if place in ones and INTERCEPT not in own else name for place, name in enumerate(own)
        ]
    names = [tidy(str(name)) for name in names]
    if len(names) != x.shape[1] or len(set(names)) < len(names):
        raise InputError(f"x needs {x.shape[1]} different column names; got {listing(names)}.")
    if INTERCEPT in names and not (x[:, names.index(INTERCEPT)] == 1).all():
        raise InputError(f"The column called {INTERCEPT!r} must be all ones. Give it another name.")
    return names


def _outcome_frame(y: Any) -> pd.DataFrame:
    y = y.to_pandas() if hasattr(y, "to_pandas") else y
    if not isinstance(y, pd.DataFrame | pd.Series | pd.Categorical | list | np.ndarray):
        y = np.asarray(y)
    shape = np.array(y, dtype=object).shape if isinstance(y, list) else y.shape
    ragged = isinstance(y, list) and len(set(map(np.shape, y))) > 1
    if ragged or len(shape) not in (1, 2):
        raise InputError(
            f"y must have one value for each row, or a column for each outcome; its shape is {shape}."
        )
    frame = pd.DataFrame(y).reset_index(drop=True)
    if all(isinstance(name, str) and name for name in frame.columns):
        return frame
    return frame.set_axis(
        [f"y{i + 1}" for i in range(frame.shape[1])] if frame.shape[1] > 1 else ["y"], axis=1
    )
