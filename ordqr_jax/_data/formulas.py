"""Formulas to design matrices.

formulaic expands the terms, codes the factors and names the columns. It is only ever handed values
that `Expression` has computed, so it evaluates nothing itself.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.cells import row_name
from ordqr_jax._data.expressions import Expression, column_values
from ordqr_jax._data.labels import tidy
from ordqr_jax._data.transforms import TRANSFORMS, Context, Factor, factor
from ordqr_jax._errors import InputError

INTERCEPT = "Intercept"
_NAME = r"[A-Za-z_]\w*"
_PLAIN_TERM = re.compile(rf"\s*(?:({_NAME})|`([^`:]+)`|({_NAME}\({_NAME}\)))\s*")


@dataclass(frozen=True)
class Variable:
    """One part of a term: a column, or an expression."""

    name: str
    expression: Expression | None = None

    @property
    def columns(self) -> list[str]:
        return self.expression.columns if self.expression else [self.name]

    def evaluate(self, table: pd.DataFrame, context: Context) -> Any:
        return (
            self.expression.evaluate(table, context) if self.expression else column_values(table, self.name)
        )


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Variable
    # Each term is a product of variables; the intercept is the empty product.
    terms: tuple[tuple[Variable, ...], ...]

    @property
    def variables(self) -> list[Variable]:
        return list({variable.name: variable for term in self.terms for variable in term}.values())

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(column for variable in self.variables for column in variable.columns))


@dataclass
class Use:
    """How the formulas use a column, which decides how its text and value labels are read."""

    alone: bool = False
    as_numbers: bool = False
    labels: set[str] = field(default_factory=set)


def column_uses(variables: Iterable[Variable]) -> dict[str, Use]:
    uses: dict[str, Use] = {}
    for variable in variables:
        for column in variable.columns:
            use = uses.setdefault(column, Use())
            if variable.expression is None or variable.expression.lone_column:
                use.alone = True
            elif column in variable.expression.label_columns:
                use.labels |= variable.expression.labels
            else:
                use.as_numbers = True
    return uses


def parse_formula(text: str, available: Sequence[str] = ()) -> Formula:
    """Check and expand a formula. A dot stands for the `available` columns other than the outcome."""
    if not isinstance(text, str) or "~" not in text:
        raise InputError(
            f'A formula has the outcome, a ~ and the covariates, as in "y ~ x1 + x2"; got {text!r}.'
        )
    # formulaic would take a column called 1 for the intercept.
    text = tidy(text).replace("`1`", "Q('1')")
    if "1" in available:
        raise InputError("A dot cannot stand for the column called 1. Name the covariates, or rename it.")
    return _parse_sum(text) or _parse_any(text, available)


def _parse_sum(text: str) -> Formula | None:
    """Most formulas are plain sums, and for those the time to import formulaic is saved."""
    left, _, right = text.partition("~")
    matches = [_PLAIN_TERM.fullmatch(part) for part in (left, *right.split("+"))]
    variables = [
        Variable(match[3], Expression(match[3], TRANSFORMS)) if match[3] else Variable(match[1] or match[2])
        for match in matches
        if match
    ]
    if len(variables) < len(matches):
        return None
    distinct = {variable.name: variable for variable in variables[1:]}
    return Formula(text, variables[0], ((), *((variable,) for variable in distinct.values())))


def _parse_any(text: str, available: Sequence[str]) -> Formula:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(feature_flags={"twosided"})
    try:
        _check_expansion(text, len(available))
        parsed: Any = formulaic.Formula(
            text, _parser=parser, _context={"__formulaic_variables_available__": list(available)}
        )
        left, right = list(parsed.lhs), list(parsed.rhs)
    except InputError:
        raise
    except Exception as error:  # formulaic lets several of Python's own errors through.
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0].rstrip(".")
        raise InputError(
            f"Cannot read the formula {text!r}: {reason}. Write it as y ~ x1 + x2, and put a column name "
            "that has spaces or signs in `back quotes`."
        ) from None

    def variables(term: Any) -> tuple[Variable, ...]:
        if any(part.eval_method.value == "literal" for part in term.factors) and str(term) != "1":
            raise InputError(
                f"The term {term} has a number or a label in it. Put arithmetic in I(), as in I(2 * x)."
            )
        return tuple(
            Variable(
                part.expr, Expression(part.expr, TRANSFORMS) if part.eval_method.value == "python" else None
            )
            for part in term.factors
            if part.eval_method.value != "literal"
        )

    if len(left) != 1 or len(outcome := variables(left[0])) != 1:
        raise InputError(
            f"{text!r} must have one outcome left of the ~. For several, give a formula for each."
        )
    response = outcome[0]
    if response.expression and response.expression.lone_column:
        response = Variable(response.expression.lone_column)
    return Formula(text, response, tuple(map(variables, right)))


def has_dot(text: str) -> bool:
    """Whether the formula has the dot that stands for every other column."""
    return "." in text and "." in _outline(text)


def _outline(text: str) -> str:
    """The formula's operators and numbers, with an x for each name or expression."""
    from formulaic.parser.algos.tokenize import tokenize

    return "".join(
        token.token
        if token.kind.value in ("operator", "context") or re.fullmatch(r"\.|\d+", token.token)
        else "x"  # type: ignore[union-attr]
        for token in tokenize(text)
    )


def _check_expansion(text: str, available: int) -> None:
    """Refuse powers and products of so many terms that expanding them would never end."""
    outline = _outline(text).replace("[", "(").replace("]", ")")
    if re.search(r"x(\*\*|\^)", outline):
        raise InputError(
            f"In a formula, x**2 is x crossed with itself, which is x. Write I(x**2) in {text!r}."
        )

    def size(flat: str) -> float:
        """The most terms there can be, where each group is already replaced by #size."""
        total = 0.0
        for term in re.split(r"[+~-]", flat):
            product = 1.0
            for part in re.split(r"(?<!\*)\*(?!\*)", term):
                groups = re.findall(r"#(\d+)\s*(?:(?:\*\*|\^)\s*#?(\d+))?", part)
                product *= 1 + math.prod(max(2.0, float(n)) ** min(int(k or 1), 30) for n, k in groups)
            total += product - 1
        return min(total, 1e9)

    outline = outline.replace(".", f"#{available}")
    while (shorter := re.sub(r"\(([^()]*)\)", lambda group: f"#{size(group[1]):.0f}", outline)) != outline:
        outline = shorter
    if size(outline) > 10 * limits.MAX_COLUMNS:
        raise InputError(
            f"The formula {text[:200]!r} has too many interactions; a design may have "
            f"{limits.MAX_COLUMNS:,} columns. Lower its powers, or cross fewer terms."
        )


def design_matrix(
    formula: Formula, table: pd.DataFrame, context: Context, intercept: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The matrix and its column names. Without `intercept`, factors are still coded as if there were one."""
    terms = formula.terms if intercept else ((), *filter(None, formula.terms))
    values = {variable.name: _values(variable, table, context) for variable in formula.variables}
    widths = {name: _width(value) for name, value in values.items()}
    limits.check_design(len(table), sum(math.prod(widths[part.name] for part in term) for term in terms))
    if all(len(term) < 2 for term in terms) and all(
        type(v) is np.ndarray and v.ndim == 1 for v in values.values()
    ):
        names = tuple(term[0].name if term else INTERCEPT for term in terms)
        x = np.empty((len(table), len(terms)))
        for place, term in enumerate(terms):
            x[:, place] = values[term[0].name] if term else 1.0
    else:
        x, names = _coded(terms, values, len(table))
    if not intercept:
        x, names = x[:, 1:], names[1:]
    if not names:
        raise InputError(f"The formula {formula.text!r} leaves this model no covariate. Add one.")
    if len(set(names)) < len(names):
        raise InputError(
            f"Two columns of the design are called {max(names, key=names.count)!r}. Rename the table's."
        )
    check_finite(x, names, table.index)
    return np.ascontiguousarray(x), names


def check_finite(x: np.ndarray, names: Sequence[str], index: pd.Index) -> None:
    if not (finite := np.isfinite(x)).all():
        row, place = divmod(int(np.argmin(finite)), x.shape[1])
        raise InputError(
            f"{names[place]!r} is {x[row, place]} in {row_name(index, row)}, and not a finite number in "
            f"{(~finite[:, place]).sum():,} of {len(x):,} rows. Correct the value, mark it as missing with "
            "--missing, or use a transformation that is defined for it."
        )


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
        return len(value.values.categories) - 1
    return len(value) if isinstance(value, dict) else math.prod(value.shape[1:])


def _coded(
    terms: Sequence[tuple[Variable, ...]], values: dict[str, Any], rows: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor as Part
    from formulaic.parser.types import Term
    from formulaic.transforms import C

    one = [Part("1", eval_method="literal")]
    lookups = [Term([Part(part.name, eval_method="lookup") for part in term] or one) for term in terms]
    context = {
        name: C(pd.Series(value.values), value.contrasts, levels=list(value.values.categories))
        if isinstance(value, Factor)
        else value
        for name, value in values.items()
    }
    try:
        matrix = SimpleFormula(lookups).get_model_matrix(
            pd.DataFrame(index=range(rows)), context=context, output="numpy", na_action="ignore"
        )
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise InputError(f"Cannot code the formula's factors: {error}. Check the contrasts in C().") from None
    return np.asarray(matrix, dtype=float), tuple(map(str, matrix.model_spec.column_names))
