"""What a model's parameters should come to in a simulation study."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float


class Truth(NamedTuple):
    """What generated simulated data, for each outcome: latent = x @ coefficients + scale * error."""

    coefficients: tuple[Float[np.ndarray, " columns"], ...]
    cutpoints: tuple[Float[np.ndarray, " cutpoints"], ...]
    scale: float
    correlation: Float[np.ndarray, "outcomes outcomes"]
    # Of the effects of all the groupings in turn, which are added to the latent outcome.
    group_covariance: Float[np.ndarray, "effects effects"] | None = None


class Truths(ABC):
    @abstractmethod
    def true_values(self, truth: Truth) -> dict[str, float]:
        """The values that the parameters have in a simulation, for those that it determines."""

    def restated(self, truth: Truth) -> Truth:
        """The same coefficients and cut-points, shifted and stretched onto those that the model fixes."""
        return truth
