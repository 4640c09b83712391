"""A survey's design: sampling weights, strata and clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from ordqr_jax._data.columns.ids import read_ids
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.design.grouping import combine
from ordqr_jax._data.formulas.expressions import Expression
from ordqr_jax._data.labels import listing, row_name
from ordqr_jax._errors import InputError
from ordqr_jax._settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_COLUMN = "a column's name"


class Survey(Settings):
    """How the sample was drawn, as names of the table's columns.

    Args:
        weights: Sampling weights. If left out they are equal, or follow from `population`.
        strata: Each row's stratum.
        cluster: Each row's primary sampling unit. Clusters are nested in strata, so ids may repeat across
            strata. If left out, each row is its own cluster.
        population: The number of clusters (or rows) in the population of the row's stratum.
        subset: A condition, such as "age >= 65". Only rows that meet it are fitted, but the intervals allow
            for the whole design, as they would not if the other rows were deleted.

    >>> Survey(weights="pw", cluster="district").cluster
    'district'
    """

    _table: ClassVar[str] = "survey"

    weights: str | None = Field(default=None, min_length=1, description=_COLUMN)
    strata: str | None = Field(default=None, min_length=1, description=_COLUMN)
    cluster: str | None = Field(default=None, min_length=1, description=_COLUMN)
    population: str | None = Field(default=None, min_length=1, description=_COLUMN)
    subset: str | None = Field(default=None, min_length=1, description='a condition, such as "age >= 65"')

    @property
    def _columns(self) -> list[str]:
        return [name for name in (self.weights, self.strata, self.cluster, self.population) if name]

    @property
    def _condition(self) -> Expression | None:
        return Expression(self.subset) if self.subset else None


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """The design for the rows used. Codes run from 0 over the strata and clusters that have such a row."""

    settings: Survey
    # The sampling weights as the table gives them.
    weights: Float[np.ndarray, " rows"]
    stratum: Int[np.ndarray, " rows"]
    # No two strata share a code.
    cluster: Int[np.ndarray, " rows"]
    # Each stratum's clusters in the whole table, at least two. Those with no row used have a total of zero.
    n_clusters: Int[np.ndarray, " strata"]
    # Each stratum's clusters in the population; inf if that is not given.
    population: Float[np.ndarray, " strata"]


def sampling_weights(survey: Survey, columns: Columns) -> np.ndarray:
    """The weights of rows that are otherwise fit for use."""
    if survey.weights is None:
        return np.ones(len(columns.index))
    weights = _complete(columns.numbers(survey.weights, "weights"), "sampling weight").to_numpy()
    if (bad := (weights < 0) | np.isinf(weights)).any():
        row = int(bad.argmax())
        raise InputError(
            f"The sampling weight in {row_name(columns.index, row)} of {survey.weights!r} is "
            f"{weights[row]:g}. It cannot be negative or infinite. "
            "Correct it, or set it to 0 to leave the row out."
        )
    return weights


def survey_design(survey: Survey, whole: Columns, used: Columns, weights: np.ndarray) -> SurveyDesign:
    """The design of the `used` rows, whose clusters are counted in the `whole` table."""
    rows, kept = len(whole.index), used.positions
    strata = _ids(whole, survey.strata, kept, "stratum", np.zeros(rows, int))
    clusters = _ids(whole, survey.cluster, kept, "cluster", np.arange(rows))
    sampled = (strata >= 0) & (clusters >= 0)
    one_of_each = combine([strata[sampled], clusters[sampled]])[1]
    stratum, examples = combine([strata[kept]])
    n_clusters = np.bincount(strata[sampled][one_of_each])[strata[kept][examples]]
    units = "clusters" if survey.cluster else "rows"

    def place(code: int) -> str:
        if survey.strata is None:
            return "the sample"
        label = read_ids(whole, survey.strata).iloc[kept[examples[code]]]
        return f"the stratum {listing([label])} of {survey.strata!r}"

    if len(lonely := np.flatnonzero(n_clusters < 2)):
        remedy = "Merge each such stratum with a similar one" if survey.strata else "Check survey.cluster"
        raise InputError(
            f"There is only one {units[:-1]} in {place(lonely[0])}"
            + f" (and in {len(lonely) - 1:,} more)" * (len(lonely) > 1)
            + f", so its variance cannot be estimated. {remedy}. "
            "For a subsample, give the whole table and a condition as survey.subset."
        )
    population = np.full(len(examples), np.inf)
    if survey.population:
        sizes = _complete(used.numbers(survey.population, "population sizes"), "population").to_numpy()
        population = sizes[examples]
        if (differs := sizes != population[stratum]).any():
            raise InputError(
                f"The population in {survey.population!r} differs within {place(stratum[differs.argmax()])}. "
                f"Give each row the number of {units} in its stratum's population."
            )
        if (small := population < n_clusters).any():
            code = int(small.argmax())
            raise InputError(
                f"The population in {survey.population!r} is {population[code]:g} for {place(code)}, "
                f"which is smaller than its sample of {n_clusters[code]:,} {units}. Give the number of "
                f"{units} in the population, not a sampling fraction."
            )
        if survey.weights is None and np.isfinite(population).all():
            weights = (population / n_clusters)[stratum]
            used.notes.append(f"The sampling weights are the population over the number of {units} sampled.")
    cluster = combine([stratum, clusters[kept]])[0]
    return SurveyDesign(survey, np.array(weights), stratum, cluster, n_clusters, population)


def _ids(whole: Columns, name: str | None, kept: np.ndarray, what: str, default: np.ndarray) -> np.ndarray:
    if name is None:
        return default
    ids = read_ids(whole, name)
    _complete(ids.iloc[kept], what)
    return ids.cat.codes.to_numpy(int)


def _complete(column: pd.Series, what: str) -> pd.Series:
    if (gaps := column.isna().to_numpy()).any():
        raise InputError(
            f"The {what} in {column.name!r} is missing in {gaps.sum():,} of the rows used, first in "
            f"{row_name(column.index, int(gaps.argmax()))}. Fill it in, or if those rows are not part of "
            "the sample, leave them out with a condition as survey.subset."
        )
    return column
