"""A model's posterior, for samplers and for the evidence."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Generic

from ordqr_jax._models.base.types import P, Parameters, Position, Scalar

if TYPE_CHECKING:
    from jaxtyping import Float, PRNGKeyArray

    from ordqr_jax._numerics.arrays import Array


class Density(ABC, Generic[P]):
    """The log density of a position, and the map from positions to parameters. All of it is traced."""

    @abstractmethod
    def start(self, problem: P) -> Position:
        """Where the search for the mode begins."""

    @abstractmethod
    def log_prior(self, problem: P, position: Position) -> Scalar:
        """The normalised log density of the position, Jacobian included."""

    @abstractmethod
    def log_likelihood(self, problem: P, position: Position) -> Scalar:
        """Twice differentiable."""

    def log_likelihoods(self, problem: P, positions: Float[Array, "block dimension"]) -> Array:
        """The same for a few hundred positions at once. Never differentiated."""
        import jax

        return jax.lax.map(lambda position: self.log_likelihood(problem, position), positions)

    def log_density(self, problem: P, position: Position) -> Scalar:
        return self.log_likelihood(problem, position) + self.log_prior(problem, position)

    def log_densities(self, problem: P, positions: Float[Array, "block dimension"]) -> Array:
        import jax

        log_priors = jax.vmap(self.log_prior, (None, 0))(problem, positions)
        return self.log_likelihoods(problem, positions) + log_priors

    @abstractmethod
    def report(self, problem: P, position: Position, key: PRNGKeyArray) -> Parameters:
        """The parameters at a position. `key` draws any that were integrated out."""

    @abstractmethod
    def position(self, problem: P, parameters: Parameters) -> Position:
        """The inverse of `report`."""

    @abstractmethod
    def sample_prior(self, key: PRNGKeyArray, problem: P) -> Parameters:
        """One draw from the prior."""
