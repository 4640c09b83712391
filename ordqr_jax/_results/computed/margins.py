"""The averages behind slopes and curves: what Stata calls `margins, dydx()` and `margins, at()`."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ordqr_jax._data import Design
from ordqr_jax._data.labels import as_label
from ordqr_jax._errors import InputError
from ordqr_jax._results.computed.changes import (
    Average,
    Effect,
    average_of,
    column_named,
    default_changes,
    distinct_values,
    is_discrete,
    subsample,
)

# A derivative is a difference over this many of the column's sds, to each side.
_STEP = 1e-5
# A curve passes through every value of a column that has at most this many, and otherwise through a grid.
_POINTS = 25


def slopes(design: Design, columns: Any, where: str | None) -> Iterator[Average]:
    """A derivative for each numeric column, and for any other each value against the first."""
    asked = design.covariates if columns is None else _listed(columns)
    names = dict.fromkeys(column_named(name, design.covariates, "covariate of the model") for name in asked)
    varying = [name for name in names if len(distinct_values(design, name)) > 1]
    if not varying:
        raise InputError("There is no covariate that varies, so there are no slopes. Add or name one.")
    for name in varying:
        if is_discrete(design, name):
            for change in default_changes(design, name):
                yield average_of(design, Effect(**change, where=where))
        else:
            yield _derivative(design, name, where)


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _derivative(design: Design, name: str, where: str | None) -> Average:
    chosen, column = subsample(design, where), design.table[name].to_numpy()
    # The rows go through `changed`, which marks them as computed and so free of missing-value codes.
    table = design.changed(design.table[chosen], {})

    def difference(step: float) -> Average:
        # A spline may not be defined beyond the data's range, so the ends get one-sided differences.
        low, high = (np.clip(column[chosen] + side, column.min(), column.max()) for side in (-step, step))
        matrices = []
        for values in (low, high):
            table[name] = values
            matrices.append(design.matrices(table))
        return Average({"name": name}, chosen, matrices[1], matrices[0], high - low)

    def steepest(average: Average) -> np.ndarray:
        change = np.hstack(average.after) - np.hstack(average.before or ())
        return np.abs(change / np.reshape(average.step, (-1, 1))).max(axis=0)

    step = _STEP * column.std()
    fine, coarse = difference(step), difference(10 * step)
    if (steepest(fine) > 2 * steepest(coarse)).any():
        raise InputError(
            f"{name!r} has no slope, because a term of the formula jumps, or is infinitely steep, at one of "
            f'its values. Give a change instead, as in effects({{"{name}": "{name} + 1"}}).'
        )
    return fine


def curve(design: Design, along: Any, at: Any, where: str | None) -> Iterator[Average]:
    """The probabilities with `along` set to each value in turn, and every other column as it is."""
    name, chosen = column_named(along, design.covariates, "covariate of the model"), subsample(design, where)
    values = distinct_values(design, name) if at is None else _listed(at)
    if not values:
        raise InputError("The list `at` is empty. Give some values, or leave it out.")
    if at is None and len(values) > _POINTS and not is_discrete(design, name):
        values = np.linspace(values[0], values[-1], _POINTS).tolist()
    table = design.table[chosen]
    for value in values:
        after = design.matrices(design.changed(table, {name: value}))
        yield Average({"value": as_label(value)}, chosen, after)
