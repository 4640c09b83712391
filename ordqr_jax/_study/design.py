"""The design that a config describes: latent = intercept + x @ coefficients + error, cut into levels."""

from __future__ import annotations

import hashlib
import json
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Layout
from ordqr_jax._settings import Settings
from ordqr_jax._study.dependence import Groups, SurveyDesign
from ordqr_jax._study.laws import EDGE, Correlation, Covariate, Error, correlate, correlation_matrix, tie

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# Rows times variables in one data set: 2 GB.
MAX_NUMBERS = 2**28


class Sets(NamedTuple):
    """Data sets without an intercept. Levels count from 0, and -1 marks a value that is no level.

    Clusters and groups count from 0 too. They and the weights are None where the design has none.
    """

    x: Float[np.ndarray, "sets rows covariates"]
    y: Int[np.ndarray, "sets rows outcomes"]
    # Sampling weights, which are not frequencies.
    weights: Float[np.ndarray, "sets rows"] | None = None
    clusters: Int[np.ndarray, "sets rows"] | None = None
    groups: Int[np.ndarray, "sets rows"] | None = None

    def take(self, chosen: np.ndarray | slice) -> Sets:
        return Sets._make(None if part is None else part[chosen] for part in self)


def default_names(stem: str, count: int) -> tuple[str, ...]:
    return ("y",) if (stem, count) == ("y", 1) else tuple(f"{stem}{i + 1}" for i in range(count))


def digest(description: Any) -> int:
    """32 bits that name a design's random stream, wherever it stands in a config."""
    return int.from_bytes(hashlib.sha256(json.dumps(description, sort_keys=True).encode()).digest()[:4])


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _nested(value: Any) -> Any:
    flat = isinstance(value, list | tuple) and all(np.isscalar(entry) for entry in value)
    return [value] if flat else value


def _law(value: Any) -> Any:
    return {"law": value} if isinstance(value, str) else value


ForEachOutcome = Annotated[
    tuple[tuple[float, ...], ...],
    BeforeValidator(_nested),
    Field(min_length=1, description="a list of numbers, or one such list for each outcome"),
]


class Simulated(Settings):
    """`intercept`, `cutpoints` and `covariates` may each have one entry, which then serves for all.

    The settings that differ from their defaults name the random stream. So a new setting needs a default that
    leaves the data as they were, and no default may change, or stored studies would resume on other data.
    """

    _table = "design"

    rows: int = Field(strict=True, description="a whole number")
    coefficients: ForEachOutcome
    cutpoints: ForEachOutcome
    intercept: Annotated[tuple[float, ...], BeforeValidator(_listed)] = (0.0,)
    covariates: Annotated[
        tuple[Annotated[Covariate, BeforeValidator(_law)], ...], BeforeValidator(_listed)
    ] = (Covariate(),)
    covariate_correlation: Correlation = Field(0.0, description="one number, or a correlation matrix")
    error: Annotated[Error, BeforeValidator(_law)] = Error()
    groups: Groups | None = None
    survey: SurveyDesign | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        outcomes, size = len(self.coefficients), len(self.coefficients[0])
        if any(len(row) != size for row in self.coefficients):
            raise InputError(
                "The lists in design.coefficients differ in length. Give 0 for an unused covariate."
            )
        for key, count, noun in [
            ("cutpoints", outcomes, "outcome"),
            ("intercept", outcomes, "outcome"),
            ("covariates", size, "covariate"),
        ]:
            if len(getattr(self, key)) not in (1, count):
                raise InputError(
                    f"design.{key} has {len(getattr(self, key))} entries, and design.coefficients implies "
                    f"{count} {noun}(s). Give one for all, or one for each. The intercept has its own key."
                )
        if any(not row or np.any(np.diff(row) <= 0) for row in self.cutpoints):
            raise InputError("design.cutpoints must hold at least one number, and increase, as in [0, 2, 4].")
        if not 2 <= self.rows <= (most := MAX_NUMBERS // (size + outcomes)):
            raise InputError(
                f"design.rows cannot be {self.rows:,}. For this design, give from 2 to {most:,}."
            )
        self.correlations()
        self._check_spread()
        self._check_dependence()
        return self

    def _check_dependence(self) -> None:
        if self.groups:
            self.groups.factor(self.layout.columns[0])
            if self.rows % self.groups.size or self.rows == self.groups.size:
                raise InputError(
                    f"{self.rows:,} rows do not make two or more whole groups of {self.groups.size:,}. "
                    "Set design.rows to the number of groups times design.groups.size."
                )
        if self.survey is None:
            return
        if self.survey.clusters is None and (self.survey.shared_errors or self.survey.shared_covariates):
            raise InputError(
                "Rows can share errors or covariates only in clusters. Set design.survey.clusters."
            )
        if (self.survey.clusters or 0) > self._n_groups:
            raise InputError(
                f"design.survey.clusters cannot be {self.survey.clusters:,}. "
                f"Give from 2 to {self._n_groups:,}."
            )

    @property
    def _n_groups(self) -> int:
        """Without groups, each row counts as one."""
        return self.rows // self.groups.size if self.groups else self.rows

    def _check_spread(self) -> None:
        slopes, laws = self.spread_slopes, self.laws
        if len(slopes) != len(laws):
            raise InputError(
                f"design.error.heteroscedasticity needs {len(laws)} number(s): one for each covariate."
            )
        ends = np.array([0.0, 1.0])
        least = sum(min(h * law.inverse_cdf(ends)) for h, law in zip(slopes, laws, strict=True) if h)
        if least < -1:
            raise InputError(
                "The error's spread, 1 + x @ heteroscedasticity, can be negative, and then no quantile is "
                "linear in x. Use uniform or bernoulli covariates there, and numbers that keep it positive."
            )

    @property
    def laws(self) -> tuple[Covariate, ...]:
        return self.covariates * len(self.coefficients[0]) if len(self.covariates) == 1 else self.covariates

    @property
    def spread_slopes(self) -> Float[np.ndarray, " covariates"]:
        given = self.error.heteroscedasticity
        return np.zeros(len(self.laws)) if given is None else np.array(given)

    @property
    def edges(self) -> tuple[np.ndarray, ...]:
        """Each outcome's cut-points."""
        return tuple(map(np.array, self.cutpoints * (len(self.coefficients) // len(self.cutpoints))))

    @property
    def layout(self) -> Layout:
        outcomes = default_names("y", len(self.coefficients))
        columns = (default_names("x", len(self.laws)),) * len(outcomes)
        return Layout(outcomes, columns, tuple(len(edges) + 1 for edges in self.edges))

    @property
    def description(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)

    def correlations(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the covariates, and of the errors."""
        return (
            correlation_matrix(self.covariate_correlation, len(self.laws), "design.covariate_correlation"),
            correlation_matrix(self.error.correlation, len(self.coefficients), "design.error.correlation"),
        )

    def predictor(self, x: np.ndarray) -> Float[np.ndarray, "... outcomes"]:
        return np.array(self.intercept) + x @ np.array(self.coefficients).T

    def spread(self, x: np.ndarray) -> Float[np.ndarray, "... 1"]:
        return 1 + x @ self.spread_slopes[:, None]

    def draw(self, seed: int, replications: np.ndarray) -> Sets:
        """Each data set has a random stream of its own, so it is the same in any chunk."""
        size, outcomes, stream = len(self.laws), len(self.coefficients), digest(self.description)
        streams = [np.random.Generator(np.random.PCG64([stream, n, seed])) for n in replications.tolist()]
        u = np.empty((len(streams), self.rows, size + outcomes))
        for block, generator in zip(u, streams, strict=True):
            generator.random(out=block)
        x, errors = np.split(np.maximum(u, EDGE, out=u), [size], axis=2)

        def shared(member_of: np.ndarray, *shape: int) -> np.ndarray:
            """Standard normals for each row, which are equal within a group or a cluster."""
            return np.stack([g.standard_normal((member_of[-1] + 1, *shape)) for g in streams])[:, member_of]

        weights = clusters = groups = None
        group_of_row = np.arange(self.rows) // (self.rows // self._n_groups)
        if self.groups:
            groups = np.broadcast_to(group_of_row, u.shape[:2])
            x = tie(x, shared(group_of_row, size), self.groups.shared_covariates)
        if self.survey and self.survey.clusters:
            cluster_of_row = group_of_row * self.survey.clusters // self._n_groups
            clusters = np.broadcast_to(cluster_of_row, u.shape[:2])
            x = tie(x, shared(cluster_of_row, size), self.survey.shared_covariates)
            errors = tie(errors, shared(cluster_of_row, outcomes), self.survey.shared_errors)
        if self.survey:
            # The copula below leaves each first column as it is, so these rank x1 and the first error.
            errors[..., 0], weights = self.survey.select(errors[..., 0], x[..., 0] if size else np.ones(1))

        x, errors = map(correlate, (x, errors), self.correlations())
        for column, law in enumerate(self.laws):
            x[..., column] = law.inverse_cdf(x[..., column])
        latent = self.predictor(x) + self.spread(x) * self.error.inverse_cdf(errors)
        if self.groups:
            factor = self.groups.factor(self.layout.columns[0])
            shifts = shared(group_of_row, outcomes, factor.shape[1]) @ factor.T
            latent += shifts[..., 0] + (shifts[..., 1:] * x[:, :, None]).sum(axis=3)
        levels = [np.searchsorted(edges, latent[..., i]) for i, edges in enumerate(self.edges)]
        return Sets(x, np.stack(levels, axis=2), weights, clusters, groups)
