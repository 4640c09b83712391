"""Designs whose rows are not a simple random sample: panels of groups, and clustered, weighted surveys."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._settings import Settings
from ordqr_jax._study.laws import EDGE, Correlation, correlation_matrix

INTERCEPT = "Intercept"
# The columns that such designs add to a data set.
WEIGHT, CLUSTER, GROUP = "weight", "cluster", "group"
_SHARE = "a number from 0 to 1"


def _by_term(value: Any) -> Any:
    return value if isinstance(value, dict) else {INTERCEPT: value}


class Groups(Settings):
    """Consecutive groups of `size` rows, each with its own normal shifts of the intercept and of slopes."""

    _table = "design.groups"

    size: int = Field(ge=2, strict=True, description="a whole number from 2 to half of design.rows")
    sd: Annotated[dict[str, NonNegativeFloat], BeforeValidator(_by_term)] = Field(
        default={INTERCEPT: 1.0},
        min_length=1,
        description="the intercept's sd, or a table such as { Intercept = 1, x1 = 0.5 }, with none below 0",
    )
    correlation: Correlation = Field(default=0.0, description="one number, or a correlation matrix")
    shared_covariates: float = Field(default=0.0, ge=0, le=1, description=_SHARE)

    def factor(self, covariates: tuple[str, ...]) -> np.ndarray:
        """The matrix that turns independent normals into a group's shifts of intercept and slopes."""
        terms = (INTERCEPT, *covariates)
        if unknown := [name for name in self.sd if name not in terms]:
            raise InputError(
                f"design.groups.sd names {unknown[0]!r}, which is no term. {suggestion(unknown[0], terms)}"
            )
        varying = [place for place, name in enumerate(terms) if name in self.sd]
        matrix = correlation_matrix(self.correlation, len(varying), "design.groups.correlation")
        factor = np.zeros((len(terms), len(varying)))
        factor[varying] = np.array([[self.sd[terms[place]]] for place in varying]) * np.linalg.cholesky(
            matrix
        )
        return factor

    def covariance(self, covariates: tuple[str, ...], effects: list[str]) -> np.ndarray:
        """That of a group's shifts of these terms. It is zero for a term that does not vary."""
        rows = self.factor(covariates)[[(INTERCEPT, *covariates).index(name) for name in effects]]
        return rows @ rows.T


class SurveyDesign(Settings):
    """A sample from a population that follows the design exactly, in clusters and with unequal chances."""

    _table = "design.survey"

    clusters: int | None = Field(
        default=None, ge=2, strict=True, description="a whole number from 2 to design.rows"
    )
    shared_errors: float = Field(default=0.0, ge=0, le=1, description=_SHARE)
    shared_covariates: float = Field(default=0.0, ge=0, le=1, description=_SHARE)
    selection: float = Field(default=0.0, ge=-10, le=10, description="a number from -10 to 10")

    def select(self, u: np.ndarray, covariate_rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ranks in the population of the sampled rows' errors, made from uniforms, and the rows' weights.

        Among rows with equal covariates, the chance of being sampled is proportional to exp(tilt * rank),
        where tilt = selection * covariate_rank. A weight is the inverse of that chance, scaled to average 1.
        """
        if not self.selection:
            return u, np.ones_like(u)
        tilt = self.selection * covariate_rank
        rank = np.clip(np.log1p(u * np.expm1(tilt)) / tilt, EDGE, 1 - EDGE)
        return rank, np.expm1(tilt) / tilt * np.exp(-tilt * rank)
