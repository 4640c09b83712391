"""What a parsed formula holds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any

import pandas as pd

from ordqr_jax._data.formulas.expressions import Expression, column_values
from ordqr_jax._data.formulas.tokens import quoted
from ordqr_jax._data.formulas.transforms import Context


class Implied(Enum):
    """A scale equation that the user did not write out."""

    SAME_AS_LOCATION = "the location's terms without the intercept"


SAME_AS_LOCATION = Implied.SAME_AS_LOCATION


@dataclass(frozen=True)
class Variable:
    """One part of a term: a column, or an expression."""

    name: str
    expression: Expression | None = field(default=None, compare=False)

    @property
    def columns(self) -> list[str]:
        return self.expression.columns if self.expression else [self.name]

    @property
    def written(self) -> str:
        return self.name if self.expression else quoted(self.name)

    def evaluate(self, table: pd.DataFrame, context: Context) -> Any:
        if self.expression:
            return self.expression.evaluate(table, context)
        return column_values(table, self.name)


# A term is a product of variables, and the intercept is the empty product.
Term = tuple[Variable, ...]
Terms = tuple[Term, ...]


@dataclass(frozen=True)
class GroupTerm:
    """Effects that differ by group. The `ids` are the columns whose values together name a group."""

    ids: tuple[str, ...]
    terms: Terms
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """Everything that is said of one outcome. `terms` are those of its location."""

    text: str
    outcome: Variable
    terms: Terms
    scale: Terms = ()
    nominal: Terms = ()
    groups: tuple[GroupTerm, ...] = ()
    scale_text: str | None = None
    nominal_text: str | None = None

    @cached_property
    def variables(self) -> list[Variable]:
        parts = (self.terms, self.scale, self.nominal, *(group.terms for group in self.groups))
        return list(dict.fromkeys(variable for terms in parts for term in terms for variable in term))

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(column for variable in self.variables for column in variable.columns))

    @property
    def ids(self) -> list[str]:
        return list(dict.fromkeys(name for group in self.groups for name in group.ids))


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
