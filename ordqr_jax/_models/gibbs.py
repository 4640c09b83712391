"""The one driver of Gibbs samplers. A family of models says how to start a kernel and sweep with it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._models import chib
from ordqr_jax._models.base import Chain, Gaussian, Method, Parameters, Position, Scalar
from ordqr_jax._models.base.method import M
from ordqr_jax._models.base.types import P


class Swept(NamedTuple):
    """What one sweep gives."""

    state: Any
    parameters: Parameters
    acceptance: Scalar
    # The kernel's setting as this sweep would adjust it. The driver takes it during warm-up alone.
    setting: Any = None


class Sweeper(NamedTuple):
    """A kernel on one problem. `start(key)` gives (state, setting), which `sweep` takes after its key."""

    start: Callable[[PRNGKeyArray], tuple[Any, Any]]
    sweep: Callable[[PRNGKeyArray, Any, Any], Swept]


@dataclass(frozen=True)
class Gibbs(Method[M, P]):
    """A sampler that makes one draw with each sweep."""

    @abstractmethod
    def sweeper(self, model: M, problem: P, tuning: Any) -> Sweeper:
        """The kernel, given what `tune` returned."""

    @property
    def ordinate(self) -> chib.Ordinate[M, P] | None:
        """How Chib's method applies to the family, if it does."""
        return None

    def chain(self, model: M, problem: P, tuning: Any) -> Chain:
        sweeper = self.sweeper(model, problem, tuning)

        def step(key: PRNGKeyArray, carried: tuple, warming_up: Array) -> tuple[tuple, Array, Array]:
            swept = sweeper.sweep(key, *carried)
            setting = jax.tree.map(
                lambda new, old: jnp.where(warming_up, new, old), swept.setting, carried[1]
            )
            return (swept.state, setting), swept.parameters[None], swept.acceptance[None]

        return Chain(lambda key, number: sweeper.start(key), step)

    def evidence(self, model: M, problem: P, draws: np.ndarray, seed: int) -> tuple[float, float] | None:
        if self.ordinate is None:
            return None
        return chib.log_marginal_likelihood(self.ordinate, model, problem, draws, seed)


def dispersed(key: PRNGKeyArray, around: Gaussian, width: float = 1.5) -> Position:
    """A start that is `width` times as spread out as `around`, so that R-hat can see poor mixing."""
    return around.mean + width * around.scale @ jax.random.normal(key, around.mean.shape)
