"""The changes to raw columns whose effects are wanted, and the design rows that they lead to."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from ordqr_jax._data import Design, evaluate
from ordqr_jax._data.labels import as_label, fold_name
from ordqr_jax._errors import FitWarning, InputError, suggestion
from ordqr_jax._settings import Settings

_CHANGES = 'columns with their new values, as in {age = "age + 10"} (in Python, {"age": "age + 10"})'
_MOST_GROUPS = 50


class Effect(Settings):
    """Each row's probabilities with the `after` changes, less those with the `before` changes."""

    _table = "effects"

    name: str = Field(min_length=1, description="some text")
    after: dict[str, Any] = Field(min_length=1, description=_CHANGES)
    before: dict[str, Any] | None = Field(None, description=_CHANGES)
    where: str | None = Field(None, description='a condition as text, such as "age > 40"')
    prior: bool = Field(False, strict=True, description="true or false")
    group: Any = Field(default=None, description="one id, or ids by column, as in {school = 7}")


class Average(NamedTuple):
    """The mean, over the chosen rows, of (probabilities at `after` - those at `before`) / `step`."""

    # What names it in a table.
    keys: dict[str, Any]
    # True for each of the fit's rows that it is over.
    chosen: np.ndarray
    # The chosen rows' design matrices, one for each outcome.
    after: tuple[np.ndarray, ...]
    before: tuple[np.ndarray, ...] | None = None
    step: np.ndarray | float = 1.0
    prior: bool = False


def average_of(design: Design, effect: Effect) -> Average:
    try:
        chosen = subsample(design, effect.where)
        table = design.table[chosen]
        before = (
            design.matrices(design.changed(table, effect.before))
            if effect.before
            else tuple(outcome.x[chosen] for outcome in design.outcomes)
        )
        after = design.matrices(design.changed(table, effect.after))
    except InputError as error:
        raise InputError(f"In the effect {effect.name!r}: {error}") from None
    return Average({"name": effect.name}, chosen, after, before, prior=effect.prior)


def column_named(name: Any, columns: Sequence[str], what: str) -> str:
    for matches in (
        [c for c in columns if c == name],
        [c for c in columns if fold_name(c) == fold_name(str(name))],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"{name!r} is not a {what}. {suggestion(str(name), columns)}")


def distinct_values(design: Design, name: str) -> list[Any]:
    """A factor's labels, or a column's numbers, in order."""
    column = design.table[name]
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    return list(column.cat.categories) if is_factor else np.unique(column.dropna()).tolist()


def is_discrete(design: Design, name: str) -> bool:
    """Whether a covariate is a factor, is inside `C()`, or has only two values."""
    column = design.table[name]
    return (
        isinstance(column.dtype, pd.CategoricalDtype)
        or column.nunique() <= 2
        or _coded_as_factor(design, name)
    )


def groups_of(design: Design, by: Any, chosen: np.ndarray, least: int = 1) -> dict[Any, np.ndarray]:
    """For each value of the column `by`, which of the chosen rows have it. A missing value is in no group."""
    if by is None:
        return {None: np.ones(chosen.sum(), bool)}
    name = column_named(by, list(design.table.columns), "column that the fit kept")
    column = design.table[name][chosen]
    if not least <= (count := column.nunique()) <= _MOST_GROUPS:
        raise InputError(
            f"{name!r} has {count:,} value(s) in these rows, and `by` needs from {least} to {_MOST_GROUPS}. "
            "Give another column, or group its values before fitting."
        )
    present = set(column.dropna())
    return {as_label(v): (column == v).to_numpy() for v in distinct_values(design, name) if v in present}


def subsample(design: Design, where: str | None) -> np.ndarray:
    if where is None:
        return np.ones(len(design.weights), bool)
    if not isinstance(where, str):
        raise InputError('where must be a condition as text, such as "age > 40".')
    chosen = evaluate(where, design.table)
    if chosen.dtype.kind not in "bfiu" or not np.isin(chosen, [0, 1]).all():
        raise InputError(f'{where!r} is not true or false in each row. Give a condition, as in "age > 40".')
    if not chosen.any():
        raise InputError(f"No row of the fit meets {where!r}. Widen the condition.")
    return chosen.astype(bool)


def effects_asked(design: Design, after: Any, before: Any, where: Any, prior: bool) -> list[Effect]:
    """What the arguments of `Fit.effects` ask for."""
    if after is None and before is None:
        return default_effects(design, where, prior)
    if after is None:
        raise InputError('An effect with `before` needs `after` too, as in after={"age": "age + 10"}.')
    effect = Effect(name="unnamed", after=after, before=before, where=where, prior=prior)
    sides = [
        ", ".join(f"{column} = {value}" for column, value in changes.items())
        for changes in (effect.after, effect.before)
        if changes
    ]
    return [effect.model_copy(update={"name": " vs ".join(sides)})]


def default_effects(design: Design, where: str | None = None, prior: bool = False) -> list[Effect]:
    """For a factor or a two-valued column, each value against the first; otherwise about one more sd."""
    subsample(design, where)
    effects = [
        Effect(**change, where=where, prior=prior)
        for name in design.covariates
        for change in default_changes(design, name)
    ]
    if not effects:
        raise InputError("The model has no covariate that varies, so there are no effects. Add one.")
    return effects


def default_changes(design: Design, name: str) -> Iterator[dict[str, Any]]:
    column, values = design.table[name], distinct_values(design, name)
    if is_discrete(design, name):
        first, *others = map(as_label, values)
        for value in others:
            yield {"name": f"{name}: {value} vs {first}", "before": {name: first}, "after": {name: value}}
        return
    mean = np.average(column, weights=design.weights)
    step = float(f"{np.sqrt(np.average((column - mean) ** 2, weights=design.weights)):.2g}")
    step = as_label(max(1, round(step)) if not (column % 1).any() else step)  # type: ignore[assignment]
    raised, top = f"Q({name!r}) + {step}", as_label(values[-1])
    # A spline, or a term such as log(1 - x), may not be defined above the data's range.
    for label, change in [("", raised), (f", up to {top:g}", f"minimum({raised}, {top})")]:
        try:
            design.matrices(design.changed(design.table, {name: change}))
        except InputError:
            continue
        yield {"name": f"{name} + {step}{label}", "after": {name: change}}
        return
    warnings.warn(
        f"{name!r} is left out of the effects, as the formula cannot take {name} + {step}. Give its change.",
        FitWarning,
        stacklevel=2,
    )


def _coded_as_factor(design: Design, name: str) -> bool:
    expressions = (
        variable.expression for formula in design.coding.formulas for variable in formula.variables
    )
    return any(expression and name in expression.label_columns for expression in expressions)
