"""The laws of simulated covariates and errors. Each is an inverse cdf, so any of them can be correlated."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy import special

from ordqr_jax._errors import InputError
from ordqr_jax._settings import Settings

Fraction = Annotated[float, Field(gt=0, lt=1)]
Correlation = float | tuple[tuple[float, ...], ...]
# Keeps probabilities off 0 and 1, where an inverse cdf is infinite.
EDGE = 2.0**-53


class Covariate(Settings):
    _table = "design.covariates"
    _takes: ClassVar[dict[str, tuple[str, ...]]] = {
        "normal": ("mean", "sd"),
        "uniform": ("low", "high"),
        "bernoulli": ("probability",),
    }

    law: Literal["normal", "uniform", "bernoulli"] = "normal"
    mean: float = 0.0
    sd: PositiveFloat = 1.0
    low: float = 0.0
    high: float = 1.0
    probability: Fraction = 0.5

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        takes = self._takes[self.law]
        if unused := sorted(self.model_fields_set - {"law", *takes}):
            raise InputError(f"A {self.law} covariate has no {unused[0]!r}. It takes {' and '.join(takes)}.")
        if self.low >= self.high:
            raise InputError(
                f"A uniform covariate runs from {self.low:g} to {self.high:g}. Put low below high."
            )
        return self

    def inverse_cdf(self, u: np.ndarray) -> np.ndarray:
        if self.law == "normal":
            return self.mean + self.sd * special.ndtri(u)
        if self.law == "uniform":
            return self.low + (self.high - self.low) * u
        return (u > 1 - self.probability).astype(float)


class Error(Settings):
    """`scale * (1 + x @ heteroscedasticity) * e`, where `e` follows `law`, with its `quantile` at zero."""

    _table = "design.error"

    law: Literal["asymmetric_laplace", "normal", "laplace", "logistic", "student_t"] = "asymmetric_laplace"
    quantile: Fraction = 0.5
    scale: PositiveFloat = 1.0
    df: PositiveFloat | None = None
    heteroscedasticity: tuple[float, ...] | None = Field(
        default=None, description="one number for each covariate"
    )
    correlation: Correlation = Field(default=0.0, description="one number, or a correlation matrix")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.law == "student_t") != (self.df is not None):
            raise InputError('design.error.df goes with the law "student_t". Give both, or neither.')
        return self

    @property
    def symmetric(self) -> bool:
        return self.law != "asymmetric_laplace" or self.quantile == 0.5

    @property
    def model_scale(self) -> float:
        """The scale as a model counts it: the Laplace law is half of the asymmetric one at the median."""
        return self.scale / 2 if self.law == "laplace" else self.scale

    def inverse_cdf(self, u: Any) -> np.ndarray:
        return self.scale * (self._standard(u) - self._standard(self.quantile))

    def _standard(self, u: Any) -> np.ndarray:
        match self.law:
            case "normal":
                return special.ndtri(u)
            case "logistic":
                return special.logit(u)
            case "student_t":
                return special.stdtrit(self.df, u)
            case "laplace":
                return _asymmetric_laplace(u, 0.5) / 2
        return _asymmetric_laplace(u, self.quantile)


def _asymmetric_laplace(u: Any, p: float) -> np.ndarray:
    return np.where(u < p, np.log(u / p) / (1 - p), -np.log((1 - u) / (1 - p)) / p)


def correlation_matrix(correlation: Correlation, size: int, key: str) -> np.ndarray:
    """The matrix that one number, shared by every pair, or a matrix stands for."""
    if isinstance(correlation, float):
        if correlation and size < 2:
            raise InputError(f"{key} needs at least two variables to correlate. Remove it.")
        matrix = np.where(np.eye(size, dtype=bool), 1.0, correlation)
    elif len(correlation) == size and all(len(row) == size for row in correlation):
        matrix = np.array(correlation).reshape(size, size)
    else:
        raise InputError(f"{key} has the wrong shape. Give one number, or a {size} by {size} matrix.")
    if (
        np.any(matrix != matrix.T)
        or np.any(np.diag(matrix) != 1)
        or np.any(np.linalg.eigvalsh(matrix) < 1e-12)
    ):
        raise InputError(
            f"{key} does not make a correlation matrix, which is symmetric and positive definite, with ones "
            "on its diagonal. Check the entries, or move them nearer to 0."
        )
    return matrix


def correlate(u: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Independent uniforms along the last axis, joined by a Gaussian copula."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return u
    return np.clip(special.ndtr(special.ndtri(u) @ np.linalg.cholesky(matrix).T), EDGE, 1 - EDGE)
