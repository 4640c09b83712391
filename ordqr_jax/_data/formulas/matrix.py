"""Terms to a matrix with named columns. formulaic is only ever handed values that are already computed."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.formulas import INTERCEPT
from ordqr_jax._data.formulas.terms import Formula, Terms, Variable
from ordqr_jax._data.formulas.transforms import Context, Factor, factor
from ordqr_jax._data.labels import row_name
from ordqr_jax._errors import InputError

# A block's columns by name. The intercept is the number 1.
Block = dict[str, Any]


class Matrix(NamedTuple):
    """The location, scale, nominal and group columns of one outcome, side by side in that order."""

    x: np.ndarray
    columns: tuple[str, ...]
    scale_columns: tuple[str, ...] = ()
    nominal_columns: tuple[str, ...] = ()
    # The names of each group term's effects.
    effects: tuple[tuple[str, ...], ...] = ()


def design_matrix(formula: Formula, table: pd.DataFrame, context: Context, intercept: bool) -> Matrix:
    """The formula's matrix for the table. `intercept=False` is for models with free cut-points."""
    rows = len(table)
    values = {variable.name: _values(variable, table, context) for variable in formula.variables}
    parts = (formula.terms, formula.scale, formula.nominal, *(group.terms for group in formula.groups))
    widths = (math.prod(_width(values[part.name]) for part in term) for terms in parts for term in terms)
    limits.check_design(rows, sum(widths))
    scale = _centred(_without_intercept(formula.scale, values, rows), context, "scale")
    nominal = _centred(_without_intercept(formula.nominal, values, rows), context, "nominal")
    # Nominal terms leave the location only once it is coded, so that its interactions keep their baselines.
    location = (_block if intercept else _without_intercept)(formula.terms, values, rows)
    location = {name: column for name, column in location.items() if name not in nominal}
    if not location:
        raise InputError(f"The formula {formula.text!r} leaves this model no covariate. Add one.")
    effects = [_block(group.terms, values, rows) for group in formula.groups]
    blocks = (location, scale, nominal, *effects)
    x = _side_by_side([column for block in blocks for column in block.values()], rows)
    check_finite(x, [name for block in blocks for name in block], table.index)
    return Matrix(x, tuple(location), tuple(scale), tuple(nominal), tuple(map(tuple, effects)))


def check_finite(x: np.ndarray, names: Sequence[str], index: pd.Index) -> None:
    if not (finite := np.isfinite(x)).all():
        row, place = divmod(int(np.argmin(finite)), x.shape[1])
        raise InputError(
            f"{names[place]!r} is {x[row, place]} in {row_name(index, row)}, and not a finite number in "
            f"{(~finite[:, place]).sum():,} of {len(x):,} rows. Correct the value, mark it as missing with "
            "--missing, or use a transformation that is defined for it."
        )


def _side_by_side(columns: list[Any], rows: int) -> np.ndarray:
    x = np.empty((rows, len(columns)))
    # Filling a few thousand rows at a time keeps them in the processor's cache.
    for start in range(0, rows, 8192):
        some = slice(start, start + 8192)
        for place, column in enumerate(columns):
            x[some, place] = column[some] if isinstance(column, np.ndarray) else column
    return x


def _centred(block: Block, context: Context, part: str) -> Block:
    """The columns, less the fit's centres."""
    if block and (part, "centres") not in context.states:
        context.states[part, "centres"] = _centres(block, context.weights, among_rows=part == "nominal")
    return {name: column - context.states[part, "centres"][name] for name, column in block.items()}


def _centres(block: Block, weights: Any, among_rows: bool) -> dict[str, Any]:
    """0 for a column of zeros and ones, and otherwise its weighted mean.

    Cut-points are in order where the nominal columns are 0. Were that point outside the rows, as it is for
    sex:year centred over both sexes, it would bound the slopes. So with `among_rows`, the means are over
    the rows whose indicators are all 0, and if there are none the indicators are centred too.
    """
    indicators = [name for name, column in block.items() if ((column == 0) | (column == 1)).all()]
    if among_rows and indicators:
        baseline = ~np.any([block[name] for name in indicators], axis=0)
        weights, indicators = (weights * baseline, indicators) if baseline.any() else (weights, [])
    return {
        name: 0.0 if name in indicators or not np.isfinite(column).all() else np.average(column, 0, weights)
        for name, column in block.items()
    }


def _values(variable: Variable, table: pd.DataFrame, context: Context) -> Any:
    value = variable.evaluate(table, context)
    if isinstance(value, pd.Series) or (variable.name, None) in context.states:
        return factor(context, (variable.name, None), value)
    if isinstance(value, Factor) or hasattr(value, "__formulaic_metadata__"):
        return value
    if not isinstance(value, np.ndarray) or value.shape[:1] != (len(table),):
        raise InputError(
            f"The term {variable.name!r} does not give a number for each row. Use a column in it."
        )
    return value.astype(float, copy=False)


def _width(value: Any) -> int:
    if isinstance(value, Factor):
        return len(value.levels) - 1
    return len(value) if isinstance(value, dict) else math.prod(value.shape[1:])


def _without_intercept(terms: Terms, values: dict[str, Any], rows: int) -> Block:
    """Factors are still coded as if there were an intercept."""
    return dict(list(_block(((), *filter(None, terms)), values, rows).items())[1:])


def _block(terms: Terms, values: dict[str, Any], rows: int) -> Block:
    columns = _products(terms, values) if _are_plain(terms, values) else _coded(terms, values, rows)
    if len(block := dict(columns)) < len(columns):
        names = [name for name, _ in columns]
        raise InputError(
            f"Two columns of the design are called {max(names, key=names.count)!r}. Rename the table's."
        )
    return block


def _are_plain(terms: Terms, values: dict[str, Any]) -> bool:
    """Whether each variable is one column of numbers, or a factor that loses just its first level."""
    earlier: set[frozenset[Variable]] = set()
    for term in map(frozenset, terms):
        for part in term:
            value = values[part.name]
            if isinstance(value, Factor):
                if value.contrasts is not None or term - {part} not in earlier:
                    return False
            elif type(value) is not np.ndarray or value.ndim != 1:
                return False
        earlier.add(term)
    return True


def _products(terms: Terms, values: dict[str, Any]) -> list[tuple[str, Any]]:
    """What formulaic gives for plain terms, without the time that it takes."""

    def columns(name: str) -> list[tuple[str, np.ndarray]]:
        if not isinstance(value := values[name], Factor):
            return [(name, value)]
        return [(f"{name}[T.{level}]", value.codes == i) for i, level in enumerate(value.levels) if i]

    found: list[tuple[str, Any]] = []
    for term in terms:
        # The first variable's levels change fastest.
        for chosen in itertools.product(*(columns(part.name) for part in reversed(term))):
            names, arrays = zip(*reversed(chosen), strict=True) if term else ([INTERCEPT], [1.0])
            with np.errstate(all="ignore"):
                found.append((":".join(names), functools.reduce(np.multiply, arrays)))
    return found


def _coded(terms: Terms, values: dict[str, Any], rows: int) -> list[tuple[str, Any]]:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor as Part
    from formulaic.parser.types import Term
    from formulaic.transforms import C

    def prepared(value: Any) -> Any:
        if not isinstance(value, Factor):
            return value
        labels = pd.Categorical.from_codes(value.codes, pd.Index(value.levels, dtype=object))
        return C(pd.Series(labels), value.contrasts, levels=value.levels)

    one = [Part("1", eval_method="literal")]
    lookups = [Term([Part(part.name, eval_method="lookup") for part in term] or one) for term in terms]
    context = {part.name: prepared(values[part.name]) for term in terms for part in term}
    try:
        matrix = SimpleFormula(lookups).get_model_matrix(
            pd.DataFrame(index=range(rows)), context=context, output="numpy", na_action="ignore"
        )
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise InputError(f"Cannot code the formula's factors: {error}. Check the contrasts in C().") from None
    return list(zip(map(str, matrix.model_spec.column_names), np.asarray(matrix, dtype=float).T, strict=True))
