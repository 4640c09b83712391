"""The fast path: an independence sampler whose proposal starts from the mode. pilot.py refines it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from ordqr_jax._engine.pilot import FIRST_HEAVY_SHARE, Proposal, degrees_of_freedom
from ordqr_jax._models.base import Chain, Gaussian, Method, Model, Problem

if TYPE_CHECKING:
    from jaxtyping import Array, Float, PRNGKeyArray

    from ordqr_jax.kernels import independence


class State(NamedTuple):
    chain: independence.State
    # The latest block of proposals, for the pilot to judge.
    standard: Float[Array, "block dimension"]
    log_weights: Float[Array, " block"]


@dataclass(frozen=True)
class Independence(Method[Model, Problem]):
    draws: ClassVar[int] = 2000
    warmup: ClassVar[int] = 48
    latent: ClassVar[bool] = False
    cost: ClassVar[float] = 1.5
    # A field, since the plan for a GPU chooses its own.
    block: int = 256  # type: ignore[misc]

    def tune(self, key: PRNGKeyArray, model: Model, problem: Problem, laplace: Gaussian) -> Proposal:
        import jax.numpy as jnp

        return Proposal(*laplace, jnp.array(FIRST_HEAVY_SHARE, laplace.mean.dtype))

    def chain(self, model: Model, problem: Problem, tuning: Proposal) -> Chain:
        # Imported late, since the NumPy sampler shares this class's defaults.
        import jax
        import jax.numpy as jnp

        from ordqr_jax.kernels import independence

        mean, scale, heavy_share = tuning
        df = degrees_of_freedom(mean.size)
        kernel = independence.kernel(
            partial(model.log_densities, problem), mean, scale, df, heavy_share, self.block
        )

        def init(key: PRNGKeyArray, number: Array) -> State:
            # With no weight, the chain starts at its first proposal.
            chain = independence.State(mean, jnp.array(-jnp.inf, mean.dtype))
            return State(chain, jnp.zeros((self.block, mean.size), jnp.float32), jnp.zeros(self.block))

        def step(key: PRNGKeyArray, state: State, warming_up: Array) -> tuple[State, Array, Array]:
            move_key, report_key = jax.random.split(key)
            chain, info = kernel.step(move_key, state.chain)
            keys = jax.random.split(report_key, self.block)
            parameters = jax.vmap(model.report, (None, 0, 0))(problem, info.positions, keys)
            return State(chain, info.standard, info.log_weights), parameters, info.is_accepted

        return Chain(init, step)
