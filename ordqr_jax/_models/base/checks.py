"""How a model judges its own fit. Each check is optional, and finds nothing by default."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple

import numpy as np

from ordqr_jax._models.base.types import P, Position, Scalar

if TYPE_CHECKING:
    from jaxtyping import Float


class SimulationError(NamedTuple):
    """How a simulated log likelihood differs from the exact one, over the posterior."""

    # Exact minus simulated, on average.
    shift: float = 0.0
    # What simulation adds to the standard error of the log marginal likelihood.
    se: float = 0.0
    # The difference's sd, which bounds how far the posterior moved, in posterior sds.
    spread: float = 0.0


class Checks(Generic[P]):
    # Whether the two parts of the prior below are known, so that their pull on the estimates can be measured.
    weighs_prior: ClassVar[bool] = False

    def default_log_prior(self, problem: P, position: Position) -> Scalar | None:
        """Up to a constant, the parts of `log_prior` that the user did not state."""
        return None

    def unscaled_log_prior(self, problem: P, positions: Position) -> Scalar | None:
        """What a prior on the coefficients that does not scale with the error's width says about it."""
        return None

    def warnings(self, draws: Float[np.ndarray, "chains draws parameters"]) -> list[str]:
        """What the reader should know about one problem's draws."""
        return []

    def numerical_warnings(self, problem: P, draws: np.ndarray) -> list[str]:
        """Warnings that the likelihood is not computed closely enough at one problem's draws."""
        return []

    def misfit(
        self, problem: P, draws: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> list[str]:
        """Warnings that the first outcome's rows reject the model."""
        return []

    def simulation_error(
        self, problem: P, draws: Float[np.ndarray, "chains draws parameters"], seed: int
    ) -> SimulationError:
        """Zero unless the likelihood is simulated. Called in float64 mode, with one problem."""
        return SimulationError()
