"""The standard normal law."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._likelihood.links.symmetric import ByTails
from ordqr_jax._numerics.normal import PEAK_DENSITY, normal_quantile, scaled_tail

if TYPE_CHECKING:
    from jaxtyping import Array


@dataclass(frozen=True)
class StandardNormal(ByTails):
    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.ones_like(quantile)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        return normal_quantile(probability)

    def deepening(self, start: Array | float, distance: Array) -> Array:
        return distance * (start + distance / 2)

    def scaled_tail(self, x: Array) -> Array:
        return scaled_tail(x)

    def scaled_density(self, x: Array) -> float:
        return PEAK_DENSITY
