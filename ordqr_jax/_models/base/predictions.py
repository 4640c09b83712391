"""What a model says of rows in the data's own units, for predictions, effects and LOO."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ordqr_jax._models.base.types import Parameters, Scalar

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PRNGKeyArray

    from ordqr_jax._numerics.arrays import Array


class Predictions(ABC):
    """Functions of the parameters alone, which need no problem."""

    @abstractmethod
    def cumulative(
        self, parameters: Parameters, quantile: Scalar, x: Float[Array, "rows columns"], outcome: int
    ) -> Float[Array, "cutpoints rows"]:
        """The probability that one outcome is at or below each level but the last."""

    @abstractmethod
    def pointwise(
        self, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...], y: Int[Array, "rows outcomes"]
    ) -> Float[Array, " rows"]:
        """Each row's log likelihood."""

    def simulate(
        self, key: PRNGKeyArray, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...]
    ) -> Int[Array, "rows outcomes"]:
        """New outcomes. A model with several must override this."""
        import jax

        below = self.cumulative(parameters, quantile, x[0], 0)
        return (jax.random.uniform(key, below.shape[1:]) > below).sum(axis=0)[:, None]

    def for_repeated_rows(self, cases: Float[np.ndarray, " rows"]) -> Self:
        """The model whose `pointwise` is accurate enough for rows that each stand for this many cases."""
        return self

    @abstractmethod
    def comparable(self, draws: Float[np.ndarray, "... parameters"], quantile: float) -> tuple[str, Any]:
        """A label and the coefficients, on a scale that does not change with the quantile."""
