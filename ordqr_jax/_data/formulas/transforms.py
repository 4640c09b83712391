"""The functions of a formula that learn from the fit's rows: factors, scaling, polynomials and splines."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.columns.cells import as_factor, without_unused
from ordqr_jax._data.formulas.expressions import numbers
from ordqr_jax._data.labels import LabelIndex, as_label, codes_of, listing, row_name
from ordqr_jax._errors import InputError, suggestion

_MAX_BASIS = 100
_MAX_REPEATED_ROWS = 5_000_000


@dataclass
class Context:
    """The rows being coded, and what was learnt from the fit's rows."""

    index: pd.Index
    states: dict[Any, Any] = field(default_factory=dict)
    # Only while learning.
    weights: np.ndarray | None = None


@dataclass
class Factor:
    codes: np.ndarray
    levels: list[Any]
    contrasts: Any = None


def factor(
    context: Context, key: Any, values: Any, contrasts: Any = None, *, levels: Any = None, **unknown: Any
) -> Factor:
    name = getattr(values, "name", None) or key[0]
    if (
        unknown
        or np.shape(values) != (len(context.index),)
        or isinstance(contrasts, str | int | float | np.ndarray)
    ):
        raise InputError(
            f"{key[0]!r} needs a column, and then perhaps a baseline or an order, as in "
            'C(k, contr.treatment("a")) or C(k, levels=["b", "a"]).'
        )
    found = without_unused(as_factor(values))
    value_codes = codes_of(values) if isinstance(values, pd.Series) else {}
    if key not in context.states:
        _check_size(name, len(found.categories if levels is None else levels), len(found))
        labels = found.categories.tolist() if levels is None else [np.asarray(v).item() for v in levels]
        if levels is not None and value_codes:
            # Levels may be named by their codes.
            own = LabelIndex(found.categories, value_codes)
            labels = [label if own.find(label) < 0 else found.categories[own.find(label)] for label in labels]
        context.states[key] = [label if isinstance(label, bool) else as_label(label) for label in labels]
    known = context.states[key]
    index = LabelIndex(known, value_codes)
    codes = np.array([*map(index.find, found.categories.tolist()), -1])[found.codes]
    if (codes < 0).any():
        row = int(np.argmax(codes < 0))
        raise InputError(
            f"{name!r} has the level {as_label(found[row])!r} in {row_name(context.index, row)}, "
            f"which is not among the levels of the fit: {listing(known)}. Correct it or leave the row out."
        )
    if isinstance(base := getattr(contrasts, "base", None), str | int | float) and not hasattr(base, "name"):
        if (position := index.find(base)) < 0:
            raise InputError(f"{name!r} has no level {base!r}. {suggestion(str(base), map(str, known))}")
        contrasts.base = known[position]
    return Factor(codes, known, contrasts)


def _check_size(name: str, levels: int, rows: int) -> None:
    if levels > limits.MAX_FACTOR_LEVELS or (levels > 50 and levels > 0.9 * rows):
        raise InputError(
            f"{name!r} would be a factor with {levels:,} levels in {rows:,} rows, like an ID, a date or "
            f"free text. A factor may have {limits.MAX_FACTOR_LEVELS:,} levels, and not one for each row. "
            "Leave it out of the formula, or group its values."
        )
    if levels < 2:
        raise InputError(
            f"The factor {name!r} has only one level in the rows used. Leave it out of the formula."
        )


def _scale(
    context: Context, key: Any, values: Any, center: Any = True, scale: Any = True, ddof: int = 1
) -> np.ndarray:
    """As in R, `center` and `scale` are each true, false, or the number to subtract or divide by."""
    x = numbers(values)
    if key not in context.states:
        weights = context.weights
        assert weights is not None
        middle = np.average(x, weights=weights) if center is True else float(center)
        # Weights that are shares rather than counts have no degrees of freedom to lose.
        variance = weights @ (x - middle) ** 2 / (weights.sum() - ddof * _are_counts(weights))
        context.states[key] = (
            middle,
            np.sqrt(variance) if scale is True else 1.0 if scale is False else float(scale),
        )
    middle, spread = context.states[key]
    return (x - middle) / spread


def _are_counts(weights: np.ndarray) -> bool:
    return bool((weights == np.round(weights)).all())


def _basis(name: str, context: Context, key: Any, values: Any, *arguments: Any, **named: Any) -> Any:
    from formulaic.transforms import TRANSFORMS

    given = (*arguments, named.get("df"), named.get("degree"))
    size = max([3.0, *(float(size) for size in given if isinstance(size, int | float | np.number))])
    if size > _MAX_BASIS:
        raise ValueError(f"a basis may have at most {_MAX_BASIS} columns")
    x = numbers(values)
    limits.check_design(len(x), int(size))
    transform = TRANSFORMS[name]
    if key not in context.states:
        weights = context.weights
        assert weights is not None
        # Knots and polynomials are then those of the table with its rows repeated.
        repeat = _are_counts(weights) and weights.sum() <= _MAX_REPEATED_ROWS
        state = context.states[key] = {}
        transform(np.repeat(x, weights.astype(int)) if repeat else x, *arguments, _state=state, **named)
    return transform(x, *arguments, _state=context.states[key], **named)


def _contrast(name: str, context: Context, key: Any, *arguments: Any, **named: Any) -> Any:
    from formulaic.transforms.contrasts import ContrastsRegistry

    if "reference" in named:
        named["base"] = named.pop("reference")
    return getattr(ContrastsRegistry, name)(*arguments, **named)


TRANSFORMS: dict[str, Callable[..., Any]] = {
    "C": factor,
    "center": functools.partial(_scale, scale=False),
    "scale": _scale,
    "standardize": functools.partial(_scale, ddof=0),
    **{name: functools.partial(_basis, name) for name in ("poly", "bs", "cr")},
    **{
        f"contr.{name}": functools.partial(_contrast, name)
        for name in ("treatment", "sum", "helmert", "diff", "poly")
    },
    "Treatment": functools.partial(_contrast, "treatment"),
}
