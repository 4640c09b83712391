"""The text of a formula to its terms. formulaic expands anything but a plain sum, and evaluates nothing."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence
from typing import Any

from ordqr_jax._data import limits
from ordqr_jax._data.formulas.expressions import Expression
from ordqr_jax._data.formulas.groups import WrittenGroup, has_groups, split_groups
from ordqr_jax._data.formulas.terms import Formula, GroupTerm, Implied, Term, Terms, Variable
from ordqr_jax._data.formulas.tokens import Node, column_name, is_variable, leaves, outline, split
from ordqr_jax._data.formulas.transforms import TRANSFORMS
from ordqr_jax._data.labels import tidy
from ordqr_jax._errors import InputError


def parse_formula(
    text: str, dot: Sequence[str] = (), scale: str | Implied | None = None, nominal: str | None = None
) -> Formula:
    """Check and expand a formula, with its scale and nominal parts. A dot stands for the columns `dot`."""
    if not isinstance(text, str) or "~" not in text:
        raise InputError(
            f'A formula has the outcome, a ~ and the covariates, as in "y ~ x1 + x2"; got {text!r}.'
        )
    text = _tidied(text)
    if "1" in dot:
        raise InputError("A dot cannot stand for the column called 1. Name the covariates, or rename it.")
    location, groups = split_groups(text)
    outcome, terms = _parse(location, dot, text)
    if isinstance(scale, Implied):
        scale_terms = tuple(filter(None, terms))
        scale = "~ " + " + ".join(":".join(part.written for part in term) for term in scale_terms)
    else:
        scale, scale_terms = _one_sided(scale, "scale", dot)
    nominal, nominal_terms = _one_sided(nominal, "nominal", dot)
    # A nominal b:a must give the same columns as the location's a:b, which it replaces.
    spelling = {frozenset(term): term for term in terms}
    return Formula(
        text,
        outcome,
        terms,
        scale_terms,
        tuple(spelling.get(frozenset(term), term) for term in nominal_terms),
        _group_terms(groups, text),
        scale if scale_terms else None,
        nominal if nominal_terms else None,
    )


def has_dot(text: str) -> bool:
    """Whether the formula has the dot that stands for every other column."""
    return "." in text and "." in leaves(outline(text))


def _tidied(text: str) -> str:
    # formulaic would take a column called 1 for the intercept.
    return tidy(text).replace("`1`", "Q('1')")


def _one_sided(text: str | None, name: str, dot: Sequence[str]) -> tuple[str | None, Terms]:
    """The text of a scale or nominal part, and its terms without the intercept."""
    if text is None:
        return None, ()
    right = _tidied(text).removeprefix("~").strip() if isinstance(text, str) else ""
    if not right or "~" in leaves(outline(right)) or has_groups(right):
        raise InputError(
            f'{name} cannot be {text!r}. Give covariates alone, as in "~ a + b": no outcome, no group term.'
        )
    return f"~ {right}", tuple(filter(None, _parse(f"_ ~ {right}", dot, text)[1]))


def _group_terms(groups: list[WrittenGroup], shown: str) -> tuple[GroupTerm, ...]:
    """The distinct group terms, with those on the same ids side by side."""
    by_ids: dict[frozenset[str], list[GroupTerm]] = {}
    for ids, effects, correlated in groups:
        terms = _parse(f"_ ~ {effects}", (), shown)[1]
        if not terms or has_dot(effects):
            raise InputError(f"A group term of {shown!r} must name its effects, as in (1 + t | {ids[0]}).")
        same = by_ids.setdefault(frozenset(ids), [])
        same.append(GroupTerm(same[0].ids if same else ids, terms, correlated))
    return tuple(dict.fromkeys(term for same in by_ids.values() for term in same))


def _parse(text: str, dot: Sequence[str], shown: str) -> tuple[Variable, Terms]:
    outcome, terms = _parse_sum(outline(text)) or _parse_any(text, dot, shown)
    if outcome.expression and outcome.expression.lone_column:
        outcome = Variable(outcome.expression.lone_column)
    return outcome, terms


def _parse_sum(nodes: list[Node]) -> tuple[Variable, Terms] | None:
    """Most formulas are plain sums, and for those the time to import formulaic is saved."""
    if len(nodes) % 2 == 0 or nodes[1:2] != ["~"] or any(node != "+" for node in nodes[3::2]):
        return None
    found = [_variable(node) for node in (nodes[0], *(node for node in nodes[2::2] if node != "1"))]
    if not all(found):
        return None
    outcome, *variables = filter(None, found)
    return outcome, ((), *((variable,) for variable in dict.fromkeys(variables)))


def _variable(node: Node) -> Variable | None:
    """A name or a call, under the name that formulaic would give it."""
    if name := column_name(node):
        return Variable(name)
    if not isinstance(node, str) or not re.fullmatch(r"[^\W\d][\w.]*\([^`]*\)", node):
        return None
    try:
        name = ast.unparse(ast.parse(node, mode="eval"))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    return Variable(name, Expression(name, TRANSFORMS))


def _parse_any(text: str, dot: Sequence[str], shown: str) -> tuple[Variable, Terms]:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    if _most_terms(outline(text), len(dot), shown) > 10 * limits.MAX_COLUMNS:
        raise InputError(
            f"The formula {shown[:200]!r} has too many interactions; a design may have "
            f"{limits.MAX_COLUMNS:,} columns. Lower its powers, or cross fewer terms."
        )
    parser = DefaultFormulaParser(feature_flags={"twosided"})
    try:
        parsed: Any = formulaic.Formula(
            text, _parser=parser, _context={"__formulaic_variables_available__": list(dot)}
        )
        left, right = list(parsed.lhs), list(parsed.rhs)
    except Exception as error:  # formulaic lets several of Python's own errors through.
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0].rstrip(".")
        raise InputError(
            f"Cannot read the formula {shown!r}: {reason}. Write it as y ~ x1 + x2, and put a column name "
            "that has spaces or signs in `back quotes`."
        ) from None
    if len(left) != 1 or len(outcome := _term(left[0])) != 1:
        raise InputError(
            f"{shown!r} must have one outcome left of the ~. For several, give a formula for each."
        )
    return outcome[0], tuple(map(_term, right))


def _term(term: Any) -> Term:
    if any(part.eval_method.value == "literal" for part in term.factors) and str(term) != "1":
        raise InputError(
            f"The term {term} has a number or a label in it. Put arithmetic in I(), as in I(2 * x)."
        )
    return tuple(
        Variable(part.expr, Expression(part.expr, TRANSFORMS) if part.eval_method.value == "python" else None)
        for part in term.factors
        if part.eval_method.value != "literal"
    )


def _most_terms(nodes: list[Node], dot: int, shown: str) -> float:
    """An upper bound on the number of terms, to refuse a formula whose expansion would never end."""

    def size(part: list[Node]) -> float:
        (_, base), *powers = split(part, ["**", "^"])
        if powers and base and is_variable(base[0]):
            raise InputError(
                f"In a formula, x**2 is x crossed with itself, which is x. Write I(x**2) in {shown!r}."
            )
        sizes = [
            _most_terms(node, dot, shown) if isinstance(node, list) else dot if node == "." else 1
            for node in base
        ]
        total = float(math.prod(sizes))
        for digits in (token for _, power in powers for token in leaves(power) if token.isdecimal()):
            total = min(max(2.0, total), 1e9) ** min(int(digits[:9]), 30)
        return min(total, 1e9)

    total = 0.0
    for _, term in split(nodes, ["+", "-", "~"]):
        crossed = (
            math.prod(size(part) for _, part in split(side, [":", "/"])) for _, side in split(term, ["*"])
        )
        total += math.prod(1 + count for count in crossed) - 1
    return min(total, 1e9)
