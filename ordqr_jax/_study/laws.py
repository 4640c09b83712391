"""The laws of simulated covariates and errors. Each is an inverse cdf, so any of them can be correlated."""

from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from ordqr_jax._errors import InputError
from ordqr_jax._settings import Settings

Fraction = Annotated[float, Field(gt=0, lt=1)]
_FRACTION = "a number above 0 and below 1"
Correlation = float | tuple[tuple[float, ...], ...]
# Keeps probabilities off 0 and 1, where an inverse cdf is infinite.
EDGE = 2.0**-53
# The two-humped law is an even mixture of two unit normals, centred this far on either side of zero.
_HUMP = 2.0


def special() -> Any:
    """SciPy's special functions, which are slow to import, and which the simplest designs do without."""
    import scipy.special

    return scipy.special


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
    probability: Fraction = Field(default=0.5, description=_FRACTION)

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
            return self.mean + self.sd * special().ndtri(u)
        if self.law == "uniform":
            return self.low + (self.high - self.low) * u
        return (u > 1 - self.probability).astype(float)


class Error(Settings):
    """`scale * (1 + x @ heteroscedasticity) * e`, where `e` follows `law`, with its `quantile` at zero."""

    _table = "design.error"

    law: Literal[
        "asymmetric_laplace", "normal", "laplace", "logistic", "student_t", "chi_squared", "two_humped"
    ] = "asymmetric_laplace"
    quantile: Fraction = Field(default=0.5, description=_FRACTION)
    scale: PositiveFloat = 1.0
    df: PositiveFloat | None = None
    heteroscedasticity: tuple[float, ...] | None = Field(
        default=None, description="one number for each covariate"
    )
    correlation: Correlation = Field(default=0.0, description="one number, or a correlation matrix")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.law in ("student_t", "chi_squared")) != (self.df is not None):
            raise InputError(
                'design.error.df goes with the law "student_t" or "chi_squared". Give both, or neither.'
            )
        return self

    @property
    def symmetric(self) -> bool:
        return self.quantile == 0.5 if self.law == "asymmetric_laplace" else self.law != "chi_squared"

    @property
    def model_scale(self) -> float:
        """The scale as a model counts it: the Laplace law is half of the asymmetric one at the median."""
        return self.scale / 2 if self.law == "laplace" else self.scale

    def inverse_cdf(self, u: Any) -> np.ndarray:
        return self.scale * (self._standard(u) - self._standard(self.quantile))

    def _standard(self, u: Any) -> np.ndarray:
        match self.law:
            case "normal":
                return special().ndtri(u)
            case "logistic":
                return special().logit(u)
            case "student_t":
                return special().stdtrit(self.df, u)
            case "chi_squared":
                return 2 * special().gammaincinv(0.5 * (self.df or 0), u)
            case "two_humped":
                return _two_humped(u)
            case "laplace":
                return _asymmetric_laplace(u, 0.5) / 2
        return _asymmetric_laplace(u, self.quantile)


def _asymmetric_laplace(u: Any, p: float) -> np.ndarray:
    return np.where(u < p, np.log(u / p) / (1 - p), -np.log((1 - u) / (1 - p)) / p)


def _two_humped_cdf(x: np.ndarray) -> np.ndarray:
    return (special().ndtr(x + _HUMP) + special().ndtr(x - _HUMP)) / 2


@cache
def _two_humped_table() -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(-_HUMP - 10, 0, 1000)
    return np.log(_two_humped_cdf(x)), x


@np.errstate(divide="ignore")
def _two_humped(u: Any) -> np.ndarray:
    """The inverse has no closed form, so Newton's method polishes a value read from a table."""
    tail = np.minimum(u, 1 - u)
    x = np.interp(np.log(tail), *_two_humped_table())
    for _ in range(2):
        density = (np.exp(-((x + _HUMP) ** 2) / 2) + np.exp(-((x - _HUMP) ** 2) / 2)) / np.sqrt(8 * np.pi)
        x = x - (_two_humped_cdf(x) - tail) / density
    return np.where(u < 0.5, 1, -1) * np.where(tail > 0, x, -np.inf)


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
    return np.clip(special().ndtr(special().ndtri(u) @ np.linalg.cholesky(matrix).T), EDGE, 1 - EDGE)


def tie(u: np.ndarray, shared: np.ndarray, correlation: float) -> np.ndarray:
    """Uniforms that stay uniform, with this copula correlation wherever the normals `shared` are equal."""
    if not correlation:
        return u
    normal = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * special().ndtri(u)
    return np.clip(special().ndtr(normal), EDGE, 1 - EDGE)
