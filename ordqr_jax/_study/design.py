"""The design that a config describes: latent = intercept + x @ coefficients + error, cut into levels."""

import hashlib
import json
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from pydantic import BeforeValidator, Field, model_validator

from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Layout
from ordqr_jax._settings import Settings
from ordqr_jax._study.laws import EDGE, Correlation, Covariate, Error, correlate, correlation_matrix

# Rows times variables in one data set: 2 GB.
MAX_NUMBERS = 2**28


class Sets(NamedTuple):
    """Data sets without an intercept. Levels count from 0, and -1 marks a value that is no level."""

    x: Float[np.ndarray, "sets rows covariates"]
    y: Int[np.ndarray, "sets rows outcomes"]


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
    """`intercept`, `cutpoints` and `covariates` may each have one entry, which then serves for all."""

    _table = "design"

    rows: int = Field(ge=2, strict=True, description="a whole number, 2 or more")
    coefficients: ForEachOutcome
    cutpoints: ForEachOutcome
    intercept: Annotated[tuple[float, ...], BeforeValidator(_listed)] = (0.0,)
    covariates: Annotated[
        tuple[Annotated[Covariate, BeforeValidator(_law)], ...], BeforeValidator(_listed)
    ] = (Covariate(),)
    covariate_correlation: Correlation = Field(0.0, description="one number, or a correlation matrix")
    error: Annotated[Error, BeforeValidator(_law)] = Error()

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
        if self.rows * (size + outcomes) > MAX_NUMBERS:
            raise InputError(f"One data set of {self.rows:,} rows would need over 2 GB. Lower design.rows.")
        self.correlations()
        self._check_spread()
        return self

    def _check_spread(self) -> None:
        slopes, laws = self.spread_slopes, self._laws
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
    def _laws(self) -> tuple[Covariate, ...]:
        return self.covariates * len(self.coefficients[0]) if len(self.covariates) == 1 else self.covariates

    @property
    def spread_slopes(self) -> Float[np.ndarray, " covariates"]:
        given = self.error.heteroscedasticity
        return np.zeros(len(self._laws)) if given is None else np.array(given)

    @property
    def edges(self) -> tuple[np.ndarray, ...]:
        """Each outcome's cut-points."""
        return tuple(map(np.array, self.cutpoints * (len(self.coefficients) // len(self.cutpoints))))

    @property
    def layout(self) -> Layout:
        outcomes = default_names("y", len(self.coefficients))
        columns = (default_names("x", len(self._laws)),) * len(outcomes)
        return Layout(outcomes, columns, tuple(len(edges) + 1 for edges in self.edges))

    @property
    def description(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)

    def correlations(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the covariates, and of the errors."""
        return (
            correlation_matrix(self.covariate_correlation, len(self._laws), "design.covariate_correlation"),
            correlation_matrix(self.error.correlation, len(self.coefficients), "design.error.correlation"),
        )

    def predictor(self, x: np.ndarray) -> Float[np.ndarray, "... outcomes"]:
        return np.array(self.intercept) + x @ np.array(self.coefficients).T

    def spread(self, x: np.ndarray) -> Float[np.ndarray, "... 1"]:
        return 1 + x @ self.spread_slopes[:, None]

    def draw(self, seed: int, replications: np.ndarray) -> Sets:
        size, stream = len(self._laws), digest(self.description)
        u = np.empty((len(replications), self.rows, size + len(self.coefficients)))
        for block, number in zip(u, replications.tolist(), strict=True):
            np.random.Generator(np.random.PCG64([stream, number, seed])).random(out=block)
        parts = np.split(np.maximum(u, EDGE, out=u), [size], axis=2)
        x, errors = map(correlate, parts, self.correlations())
        for column, law in enumerate(self._laws):
            x[..., column] = law.inverse_cdf(x[..., column])
        latent = self.predictor(x) + self.spread(x) * self.error.inverse_cdf(errors)
        levels = [np.searchsorted(edges, latent[..., i]) for i, edges in enumerate(self.edges)]
        return Sets(x, np.stack(levels, axis=2))
