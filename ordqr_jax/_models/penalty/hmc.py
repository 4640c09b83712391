"""HMC for penalised models, whose cusps at zero defeat an independence proposal and plain HMC alike.

A step draws the normal precisions that stand for the penalty, which leaves a smooth target, and runs HMC
with a mass matrix of those precisions plus the mean curvature of the rest. The overall size of the
coefficients would move slowly that way, so a Metropolis step stretches them all at once.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method, Parameters, Position, Scalar
from ordqr_jax._models.penalty.shrinkage import Shrinkage
from ordqr_jax._numerics.leapfrog import QUARTER_TURN, adapted
from ordqr_jax.kernels import _hamiltonian as hamiltonian
from ordqr_jax.kernels._hamiltonian import Info, Target, Walker, choose
from ordqr_jax.kernels._linalg import cholesky, eigh, solve_lower, solve_lower_transposed

# Warm-up measures the curvature before each round of steps. In the first, a ridge prior stands in for the
# penalty, whose cusp would hold a chain that starts near zero.
ROUND_LENGTH = 20
# A little past a quarter turn, which offsets what the precisions carry over from the last position.
PATH_LENGTH = 1.15 * QUARTER_TURN
TYPICAL_STRETCH = 0.2
MAX_STRETCHES = 6


class Problem(Protocol):
    """What this sampler reads of any family's problem."""

    @property
    def shrinkage(self) -> Shrinkage: ...

    @property
    def counts(self) -> Float[Array, " levels"]: ...


class Penalised(Protocol):
    """A model with a penalty."""

    def report(self, problem: Problem, position: Position, key: PRNGKeyArray) -> Parameters: ...

    def smooth_log_density(self, problem: Problem, position: Position) -> Scalar:
        """The log density without the penalty."""

    def stretch(self, problem: Problem, position: Position, log_factor: Scalar) -> tuple[Position, Scalar]:
        """The position with its coefficients and cut-points multiplied by a factor, and the log Jacobian."""


class State(NamedTuple):
    # With the density and the gradient of the smooth part.
    walker: Walker
    curvature: Float[Array, "dimension dimension"]
    step_size: Scalar
    steps: Array
    diverged: Bool[Array, ""]


@dataclass(frozen=True)
class PenalisedHmc(Method[Penalised, Any]):
    """Each chain tunes itself in warm-up, as tuning beforehand would compile the whole step twice."""

    draws: ClassVar[int] = 1500
    warmup: ClassVar[int] = 300
    latent: ClassVar[bool] = False
    uses_gradients: ClassVar[bool] = True
    needs_mode: ClassVar[bool] = False
    cost: ClassVar[float] = 200.0

    def tune(self, key: PRNGKeyArray, model: Penalised, problem: Problem, laplace: Gaussian) -> Position:
        return laplace.mean

    def chain(self, model: Penalised, problem: Problem, tuning: Position) -> Chain:
        size = tuning.size

        def init(key: PRNGKeyArray, number: Array) -> State:
            noise = hamiltonian.normals(hamiltonian.uniforms(key, size))
            walker = hamiltonian.unevaluated(tuning + noise * 0.3 / size**0.5)
            step_size = jnp.array(0.5 * size**-0.25, float)
            return State(walker, jnp.zeros((size, size)), step_size, jnp.array(0, int), jnp.array(False))

        def step(key: PRNGKeyArray, state: State, warming_up: Array) -> tuple[State, Array, Array]:
            due = (state.steps == 0) | (warming_up & (state.steps % ROUND_LENGTH == 0))
            state = state._replace(curvature=_remeasure(model, problem, state, due))
            move_key, report_key = jax.random.split(key)
            walker, info = _move(model, problem, move_key, state, warming_up & (state.steps < ROUND_LENGTH))
            gain = jnp.where(warming_up, 2 * (state.steps + 5.0) ** -0.6, 0)
            step_size = adapted(state.step_size, info.acceptance_rate, gain)
            state = State(walker, state.curvature, step_size, state.steps + 1, info.is_divergent)
            return state, model.report(problem, walker.position, report_key)[None], info.acceptance_rate[None]

        return Chain(init, step)


def _remeasure(model: Penalised, problem: Problem, state: State, due: Array) -> Array:
    """The running mean of the curvature, with that at the chain's position added if it is `due`."""
    # Early positions are not yet typical, so they count for less.
    weight = 3 / (3 + state.steps // ROUND_LENGTH)

    def add(zero: Array, mean: Array) -> Array:
        # Using the loop's counter keeps XLA from lifting this work out of the loop, to be done at every step.
        return mean + weight * (_curvature(model, problem, state.walker.position + zero) - mean)

    # Unlike `cond`, a loop of no rounds costs nothing under `vmap`.
    return jax.lax.fori_loop(0, due.astype(int), add, state.curvature)


def _curvature(model: Penalised, problem: Problem, position: Position) -> Array:
    """Minus the Hessian of the smooth part, with any negative eigenvalues turned positive.

    Differences of gradients, over a fraction of a posterior sd, compile far faster than second derivatives.
    """
    reach = 0.1 * jax.lax.rsqrt(1 + problem.counts.sum())
    points = position + reach * jnp.eye(position.size + 1, position.size)
    gradients = jax.lax.map(jax.grad(partial(model.smooth_log_density, problem)), points)
    values, vectors = eigh((gradients[-1] - gradients[:-1]) / reach)
    return (vectors * jnp.maximum(jnp.abs(values), 1e-9 * values[-1])) @ vectors.T


def _move(
    model: Penalised, problem: Problem, key: PRNGKeyArray, state: State, ridge: Array
) -> tuple[Walker, Info]:
    """Stretch the coefficients, draw their precisions, and then take one step of HMC."""
    shrinkage, size = problem.shrinkage, state.walker.position.size
    # Every call of the generator adds to the compile time, so one serves for all.
    ends = np.cumsum([size + 2, 4 * MAX_STRETCHES, shrinkage.n_uniforms]).tolist()
    for_path, for_stretches, for_precisions = jnp.split(hamiltonian.uniforms(key, ends[-1]), ends[:-1])
    stretches = for_stretches.reshape(-1, 4)
    # As the columns near the rows in number, the data say less about the overall size, and the posterior
    # grows wider than its mean curvature suggests.
    crowding = jnp.minimum(size / problem.counts.sum(), 1)
    length = PATH_LENGTH * (1 + crowding)
    # Less than one stretch a step is one on some steps.
    n_stretches = jnp.diff(jnp.ceil(MAX_STRETCHES * crowding * (state.steps + jnp.arange(2)))).astype(int)[0]
    stretch = partial(_stretch, model, problem, jnp.where(ridge, 0, TYPICAL_STRETCH))
    walker = jax.lax.fori_loop(0, n_stretches, lambda i, old: stretch(old, stretches[i]), state.walker)

    # The ridge prior gives the whole predictor the variance of the error.
    ridge_precisions = shrinkage.where * shrinkage.where.sum() / shrinkage.error_sd**2
    precisions = jnp.where(ridge, ridge_precisions, shrinkage.precisions(for_precisions, walker.position))
    precisions = jnp.pad(precisions, (0, size - precisions.size))
    mass_root = cholesky(state.curvature + jnp.diag(precisions))
    roots = partial(solve_lower_transposed, mass_root), partial(solve_lower, mass_root)
    target = Target(partial(model.smooth_log_density, problem), *roots, precisions)
    return hamiltonian.move(target, walker, for_path, state.step_size, length)


def _stretch(
    model: Penalised, problem: Problem, typical: Scalar, walker: Walker, uniforms: Float[Array, " 4"]
) -> Walker:
    """Multiply the penalised coefficients by a random factor, and most times the cut-points too."""
    # Stretches of many sizes need no tuning.
    noise = hamiltonian.normals(uniforms[:2])
    log_factor = typical * jnp.exp(noise[0] / 2) * noise[1]
    position, shrinkage = walker.position, problem.shrinkage
    where = jnp.pad(shrinkage.where, (0, position.size - shrinkage.where.size))
    alone = position * jnp.exp(where * log_factor), where.sum() * log_factor
    moved, log_jacobian = choose(uniforms[2] < 0.7, model.stretch(problem, position, log_factor), alone)
    proposal = hamiltonian.walker_at(partial(model.smooth_log_density, problem), moved)
    log_ratio = proposal.log_density - walker.log_density + log_jacobian
    log_ratio += shrinkage.log_density(moved) - shrinkage.log_density(position)
    return choose(jnp.log(uniforms[3]) < log_ratio, proposal, walker)
