"""What a design is asked to hold, and how that applies to a table's columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.design.coding import Coding
from ordqr_jax._data.design.survey import Survey
from ordqr_jax._data.formulas import dialects
from ordqr_jax._data.formulas.doubts import idle_removals, lost_squares
from ordqr_jax._data.formulas.parsing import has_dot, parse_formula
from ordqr_jax._data.formulas.terms import Formula, Implied
from ordqr_jax._data.labels import tidy
from ordqr_jax._data.options import Reading
from ordqr_jax._errors import InputError


@dataclass(frozen=True)
class Request:
    """The arguments of `build_design`, other than the table and how to read it."""

    texts: Sequence[str]
    levels: Any
    weights: Any
    scale: str | Implied | None
    nominal: str | None
    survey: Survey | None
    intercept: bool
    penalised: bool

    @cached_property
    def _translated(self) -> list[Any]:
        """The formulas, then the scale and the nominal part."""
        parts = (*self.texts, self.scale, self.nominal)
        return [dialects.translate(part) if isinstance(part, str) else part for part in parts]

    @cached_property
    def formulas(self) -> tuple[Formula, ...]:
        """The formulas as far as they can be parsed without the table."""
        return _parsed(self._translated, ())

    @property
    def reserved(self) -> list[str]:
        """The columns that have another job than to be a covariate."""
        names = [name for formula in self.formulas for name in (*formula.outcome.columns, *formula.ids)]
        names += [self.weights] if isinstance(self.weights, str) else []
        return names + (self.survey._columns if self.survey else [])

    @property
    def wanted(self) -> list[str]:
        """The columns that the table is expected to have."""
        covariates = [name for formula in self.formulas for name in formula.covariates]
        return self.reserved + [dialects.stata_column(name) for name in covariates]

    def coding(self, columns: Columns) -> Coding:
        """The formulas as they apply to this table. A dot stands for the columns that have no other job."""
        source = columns.source
        has_intercept = [not self.intercept or () in formula.terms for formula in self.formulas] + [
            True,
            True,
        ]
        parts = [
            _for_table(part, columns, intercept) if isinstance(part, str) else part
            for part, intercept in zip(self._translated, has_intercept, strict=True)
        ]
        texts = [part for part in parts if isinstance(part, str)]
        dot: tuple[str, ...] = ()
        formulas, reserved = self.formulas, set()
        if any(map(has_dot, texts)):
            reserved = {source.find(name) for name in self.reserved if source.has(name)}
            dot = tuple(name for name in source.names if name not in reserved)
        if dot or parts != self._translated:
            formulas = _parsed(parts, dot)
        _check(formulas, columns)
        for typed, text in zip((*self.texts, self.scale, self.nominal), parts, strict=True):
            if isinstance(typed, str):
                columns.notes += [f"{tidy(typed)!r} is read as {text!r}."] * (tidy(typed) != text)
                columns.warnings += lost_squares(text)
        for formula in formulas:
            columns.warnings += idle_removals(formula.text, dot, reserved)
        reading = Reading(missing=source.reading.missing)
        return Coding(formulas, self.intercept, reading, dot, isinstance(self.scale, Implied))


def _parsed(parts: list[Any], dot: Sequence[str]) -> tuple[Formula, ...]:
    *texts, scale, nominal = parts
    return tuple(parse_formula(text, dot, scale, nominal) for text in texts)


def _for_table(text: str, columns: Columns, intercept: bool) -> str:
    text = dialects.without_stata_prefixes(text, columns.source.has)
    text = dialects.with_own_names(text, columns.source.find)
    return dialects.with_centred_splines(text) if intercept and "cr(" in text else text


def _check(formulas: Sequence[Formula], columns: Columns) -> None:
    find = columns.source.find
    for formula in formulas:
        extras = {
            "A scale equation": formula.scale,
            "nominal": formula.nominal,
            "A group term": formula.groups,
        }
        if len(formulas) > 1 and any(extras.values()):
            what = next(name for name, part in extras.items() if part)
            raise InputError(f"{what} is for one outcome only. Leave it out, or fit each outcome by itself.")
        left = {name: find(name) for name in formula.outcome.columns}
        right = {name: find(name) for name in (*formula.covariates, *formula.ids)}
        if both := set(left.values()) & set(right.values()):
            raise InputError(
                f"{min(both)!r} is on both sides of {formula.text!r}. Leave it out on the right."
            )
        for group in formula.groups:
            if len(group.ids) == 1 and find(group.ids[0]) in map(find, formula.covariates):
                raise InputError(
                    f"{group.ids[0]!r} is both the id of a group term and a covariate, so the two would "
                    "explain the same differences. Leave it out as a covariate. If a trend across the groups "
                    "is meant, copy the column under another name."
                )
        columns.notes += [
            f"{name!r} is read from the column {found!r}."
            for name, found in (left | right).items()
            if found != name
        ]
        columns.notes += [
            f"{':'.join(part.name for part in term)} is nominal, so it is left out of the location."
            for term in formula.nominal
            if term in formula.terms
        ]
    for name in columns.source.reading._missing_by_column:
        find(name)
