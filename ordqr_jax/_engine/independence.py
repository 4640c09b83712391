"""The fast path: an independence sampler, with the pilot draws that shape and judge its proposal."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method, Model, Problem, Scalar
from ordqr_jax.kernels import independence

PILOT_BLOCKS = 4
MAX_PILOTS = 6
# Refitting a proposal this efficient would cost more than it saves.
GOOD_EFFICIENCY = 0.65
# Past these, chains stick for long spells and HMC is safer.
MIN_EFFICIENCY = 0.3
MAX_PARETO_K = 0.7


class Pilot(NamedTuple):
    proposal: Gaussian
    # Effective importance draws for each proposal, and the shape of the weights' tail.
    efficiency: Scalar
    pareto_k: Scalar


def fits_well(pilot: Pilot, min_efficiency: float = MIN_EFFICIENCY) -> Any:
    return (pilot.efficiency >= min_efficiency) & (pilot.pareto_k <= MAX_PARETO_K)


def degrees_of_freedom(dimension: int) -> int:
    """Tails as heavy as the dimension affords: against a normal target, this loses about a tenth."""
    return 2 * (dimension // 2 + 2)


def pareto_k(weights: Float[Array, " draws"]) -> Scalar:
    """The generalised Pareto shape of the largest weights (Zhang and Stephens 2009)."""
    size = int(3 * len(weights) ** 0.5)
    largest = jax.lax.top_k(weights.astype(jnp.float32), size + 1)[0].astype(weights.dtype)
    excess = largest[:-1] - largest[-1]
    grid = 1 / excess[0] + (1 - jnp.sqrt(40 / (jnp.arange(40) + 0.5))) / (3 * excess[3 * size // 4])
    shapes = jnp.log1p(-grid[:, None] * excess).mean(axis=1)
    estimate = jax.nn.softmax(size * (jnp.log(-grid / shapes) - shapes - 1)) @ grid
    return jnp.log1p(-estimate * excess).mean()


def _refit(proposal: Gaussian, standard: Float[Array, "draws dimension"], weights: Array) -> Gaussian:
    """Move the proposal to the weighted moments, as far as they stand out from their own noise."""
    size = standard.shape[1]
    squares = (standard**2).sum(axis=1)
    mean = weights @ standard
    centred = standard - mean
    change = (centred.T * weights) @ centred - jnp.eye(size)

    def trust(signal: Scalar, noise: Scalar) -> Scalar:
        return jnp.clip(1 - noise / signal, 0.0, 0.9)

    mean *= trust(mean @ mean, weights**2 @ squares / 2)
    change *= trust((change**2).sum(), weights**2 @ squares**2 / 2)
    root = jnp.linalg.cholesky(jnp.eye(size) + change)
    return Gaussian(proposal.mean + proposal.scale @ mean, proposal.scale @ root)


@dataclass(frozen=True)
class Independence(Method):
    draws: ClassVar[int] = 2000
    warmup: ClassVar[int] = 48
    block: ClassVar[int] = 256
    latent: ClassVar[bool] = False
    cost: ClassVar[float] = 2.0

    def tune(self, key: PRNGKeyArray, model: Model, problem: Problem, laplace: Gaussian) -> Pilot:
        size = laplace.mean.size
        draws = PILOT_BLOCKS * self.block

        def log_densities(positions: Array) -> Array:
            blocks = positions.reshape(PILOT_BLOCKS, self.block, size)
            return jax.lax.map(partial(model.log_densities, problem), blocks).ravel()

        def try_proposal(carry: tuple[Array, Gaussian, Pilot]) -> tuple[Array, Gaussian, Pilot]:
            number, proposal, best = carry
            standard, _, log_weights = independence._propose(
                jax.random.fold_in(key, number), log_densities, *proposal, degrees_of_freedom(size), draws
            )
            weights = jax.nn.softmax(log_weights)
            pilot = Pilot(proposal, 1 / (draws * weights @ weights), pareto_k(weights))
            better = merit(pilot) > merit(best)
            best = jax.tree.map(partial(jnp.where, better), pilot, best)
            return number + 1, _refit(proposal, standard, weights), best

        def merit(pilot: Pilot) -> Scalar:
            return pilot.efficiency + fits_well(pilot)

        def worth_another(carry: tuple[Array, Gaussian, Pilot]) -> Array:
            number, _, best = carry
            # With fewer effective draws than dimensions, the moments are noise.
            hopeful = (number < 2) | (best.efficiency * draws > 2 * size)
            return (number < MAX_PILOTS) & hopeful & ~fits_well(best, GOOD_EFFICIENCY)

        untried = Pilot(laplace, jnp.zeros(()), jnp.ones(()))
        return jax.lax.while_loop(worth_another, try_proposal, (jnp.array(0), laplace, untried))[2]

    def chain(self, model: Model, problem: Problem, tuning: Pilot) -> Chain:
        mean, scale = tuning.proposal
        log_densities = partial(model.log_densities, problem)
        kernel = independence.kernel(log_densities, mean, scale, degrees_of_freedom(mean.size), self.block)

        def init(key: PRNGKeyArray, number: Array) -> independence.State:
            # With no weight, the chain starts at its first proposal, which is overdispersed.
            return independence.State(mean, jnp.array(-jnp.inf, mean.dtype))

        def step(key: PRNGKeyArray, state: independence.State, warming_up: Array) -> tuple:
            move_key, report_key = jax.random.split(key)
            state, info = kernel.step(move_key, state)
            keys = jax.random.split(report_key, self.block)
            return (
                state,
                jax.vmap(model.report, (None, 0, 0))(problem, info.positions, keys),
                info.is_accepted,
            )

        return Chain(init, step)
