"""An estimator's scale equation and group terms, as columns of a study's data sets."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ordqr_jax._data.design.grouping import groupings
from ordqr_jax._data.formulas.parsing import parse_formula
from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._models.base import GroupLayout, Layout
from ordqr_jax._study.dependence import GROUP, INTERCEPT

if TYPE_CHECKING:
    from jaxtyping import Float

    from ordqr_jax._data.formulas.terms import Implied, Terms


def with_intercept(x: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((*x.shape[:-1], 1)), x], axis=-1)


def covariates_of(layout: Layout) -> tuple[str, ...]:
    return tuple(name for name in layout.columns[0] if name != INTERCEPT)


def with_terms(layout: Layout, scale: str | Implied | None, groups: str | None) -> Layout:
    """The layout with the scale equation and the group terms, which are written as in a single fit."""
    covariates = covariates_of(layout)
    if isinstance(scale, str):
        terms = parse_formula("y ~ 1", covariates, scale).scale
        layout = replace(layout, scale_columns=_names(terms, covariates, "scale"))
    elif scale is not None:
        layout = replace(layout, scale_columns=covariates)
    return layout if groups is None else replace(layout, groups=_groups(groups, covariates))


def _groups(text: str, covariates: tuple[str, ...]) -> tuple[GroupLayout, ...]:
    formula = parse_formula(f"y ~ {text}") if "|" in text and "~" not in text else None
    if formula is None or formula.terms != ((),) or formula.ids != [GROUP]:
        raise InputError(
            f"estimator.groups cannot be {text!r:.60}. Give group terms alone, on the column {GROUP}, "
            f'as in "(1 | {GROUP})" or "(1 + x1 | {GROUP})".'
        )
    effects = [_names(group.terms, covariates, "groups") for group in formula.groups]
    joined = groupings(formula.groups, effects, pd.DataFrame({GROUP: [0]}))
    return tuple(GroupLayout(group.name, group.effects, group.correlated) for group in joined)


def _names(terms: Terms, covariates: tuple[str, ...], key: str) -> tuple[str, ...]:
    names = tuple(":".join(part.name for part in term) or INTERCEPT for term in terms)
    for term, name in zip(terms, names, strict=True):
        if term and name not in covariates:
            raise InputError(
                f"estimator.{key} names {name!r}, which is not one of the design's covariates. A study "
                f"takes no transformations or interactions. {suggestion(name, covariates)}"
            )
    return names


def model_columns(
    layout: Layout, x: Float[np.ndarray, "sets rows covariates"], weights: Float[np.ndarray, "sets rows"]
) -> Float[np.ndarray, "sets rows columns"]:
    """The columns of the location, the scale and the groups' effects, as a single fit would make them."""
    full, names = with_intercept(x), (INTERCEPT, *covariates_of(layout))

    def chosen(columns: tuple[str, ...]) -> np.ndarray:
        return full[..., [names.index(name) for name in columns]]

    location = full if INTERCEPT in layout.columns[0] else x
    if not (layout.scale_columns or layout.groups):
        return location
    scale = chosen(layout.scale_columns)
    means = (weights[:, None] @ scale) / weights.sum(axis=1)[:, None, None]
    is_indicator = ((scale == 0) | (scale == 1)).all(axis=1, keepdims=True)
    effects = [chosen(group.effects) for group in layout.groups]
    return np.concatenate([location, scale - np.where(is_indicator, 0, means), *effects], axis=-1)
