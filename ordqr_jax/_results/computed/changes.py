"""The changes to raw columns whose effects are wanted, and the design rows that they lead to."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from pydantic import Field

from ordqr_jax._data import Design, evaluate
from ordqr_jax._data.labels import as_label
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._settings import Settings

_CHANGES = 'columns with their new values, as in {age = "age + 10"} (in Python, {"age": "age + 10"})'


class Effect(Settings):
    """Each row's probabilities with the `after` changes, less those with the `before` changes."""

    _table = "effects"

    name: str = Field(min_length=1, description="some text")
    after: dict[str, Any] = Field(min_length=1, description=_CHANGES)
    before: dict[str, Any] | None = Field(None, description=_CHANGES)
    where: str | None = Field(None, description='a condition as text, such as "age > 40"')
    prior: bool = Field(False, strict=True, description="true or false")


class Contrast(NamedTuple):
    """The subsample's design matrices, one for each outcome."""

    before: tuple[np.ndarray, ...]
    after: tuple[np.ndarray, ...]
    weights: Float[np.ndarray, " rows"]


def contrast(design: Design, effect: Effect) -> Contrast:
    try:
        chosen = subsample(design, effect.where)
        table = design.table[chosen]
        before = (
            design.matrices(design.changed(table, effect.before))
            if effect.before
            else tuple(outcome.x[chosen] for outcome in design.outcomes)
        )
        return Contrast(before, design.matrices(design.changed(table, effect.after)), design.weights[chosen])
    except InputError as error:
        raise InputError(f"In the effect {effect.name!r}: {error}") from None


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
        for change in _defaults(design, name)
    ]
    if not effects:
        raise InputError("The model has no covariate that varies, so there are no effects. Add one.")
    return effects


def _defaults(design: Design, name: str) -> Iterator[dict[str, Any]]:
    column = design.table[name]
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    values = column.cat.categories if is_factor else np.unique(column)
    if is_factor or len(values) <= 2 or _coded_as_factor(design, name):
        first, *others = map(as_label, values)
        for value in others:
            yield {"name": f"{name}: {value} vs {first}", "before": {name: first}, "after": {name: value}}
        return
    mean = np.average(column, weights=design.weights)
    step = float(f"{np.sqrt(np.average((column - mean) ** 2, weights=design.weights)):.2g}")
    step = as_label(max(1, round(step)) if not (values % 1).any() else step)  # type: ignore[assignment]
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
