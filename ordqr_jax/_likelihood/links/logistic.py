"""The logistic law."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._numerics.arrays import finite, namespace, smaller

if TYPE_CHECKING:
    from jaxtyping import Array


@dataclass(frozen=True)
class Logistic(Link):
    cost: ClassVar[float] = 5.0

    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.full_like(quantile, math.pi / math.sqrt(3))

    def cdf(self, x: Array, quantile: Array, shape: Any = ()) -> Array:
        xp = namespace(x)
        return xp.exp(smaller(x, 0)) / (1 + xp.exp(smaller(-x, x)))

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        return namespace(probability).log(probability / (1 - probability))

    def bin_terms(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> tuple[Array, Array]:
        # F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)), in which nothing cancels.
        xp, lower, upper = namespace(mean, lower, upper), finite(lower), finite(upper)
        a, b = mean - lower, upper - mean
        first, second = (1 + xp.exp(smaller(-edge, edge)) for edge in (a, b))
        return smaller(0, a) + smaller(0, b), -xp.expm1(lower - upper) / (first * second)
