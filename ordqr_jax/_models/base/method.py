"""What the engine needs of a sampler."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from ordqr_jax._models.base.types import P, Position

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int, PRNGKeyArray


# The models that a sampler can run.
M = TypeVar("M")


class Gaussian(NamedTuple):
    """An approximation to the posterior of the position: `mean + scale @ standard normal`."""

    mean: Position
    scale: Float[Array, "dimension dimension"]


class Chain(NamedTuple):
    """One Markov chain on one problem.

    `init(key, chain_number)` gives a state. `step(key, state, warming_up)` gives the next state, the
    parameters of `Method.block` draws (block, parameters), and their acceptance (block,).
    """

    init: Callable[[PRNGKeyArray, Int[Array, ""]], Any]
    step: Callable[[PRNGKeyArray, Any, Array], tuple[Any, Array, Array]]


@dataclass(frozen=True)
class Method(ABC, Generic[M, P]):
    """A way to sample a model."""

    # Defaults, for each chain.
    draws: ClassVar[int] = 4000
    warmup: ClassVar[int] = 500
    # Draws that one step yields.
    block: ClassVar[int] = 1
    # Whether it draws latent variables for each row. If so, it gets repeated rows instead of weights.
    latent: ClassVar[bool] = True
    # Whether its steps take gradients of the likelihood, which decides how XLA compiles them.
    uses_gradients: ClassVar[bool] = False
    # False if `tune` has no use for the mode. It then gets the model's start, with unit scale.
    needs_mode: ClassVar[bool] = True
    # Rough nanoseconds for a row and a draw, which sets how often progress is shown.
    cost: ClassVar[float] = 100.0

    def default_draws(self, model: M) -> int:
        return self.draws

    def tune(self, key: PRNGKeyArray, model: M, problem: P, laplace: Gaussian) -> Any:
        """What all chains on a problem share. `laplace` is the mode with its inverse Hessian."""
        return laplace

    @abstractmethod
    def chain(self, model: M, problem: P, tuning: Any) -> Chain:
        """The chain, given what `tune` returned."""

    def evidence(
        self, model: M, problem: P, draws: Float[np.ndarray, "chains draws parameters"], seed: int
    ) -> tuple[float, float] | None:
        """The log marginal likelihood and its standard error by Chib's method, if this sampler has one.

        It is called on the host, in float64 mode, with one problem (no batch axis).
        """
        return None
