"""HMC on the population and the effects' noise together, of which only the population's draws are kept.

The metric is dense for the population and diagonal for the noise. Each chain tunes its own in warm-up, as
tuning beforehand would compile the whole step twice.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method, Scalar
from ordqr_jax._models.grouped.model import Problem
from ordqr_jax._numerics.leapfrog import QUARTER_TURN, adapted
from ordqr_jax.distributions._arrays import open_uniform
from ordqr_jax.kernels import _hamiltonian as hamiltonian
from ordqr_jax.kernels._hamiltonian import Target, Walker
from ordqr_jax.kernels._linalg import eigh

# The metric is measured again after these steps of the warm-up, each time from the draws since the last.
UPDATES = (20, 60, 160, 600)
_SETTLING = 8
# The old metric counts as this many draws.
_OLD_DRAWS = 3.0
_SHORTEST_PATH = 1.15 * QUARTER_TURN
# To draw the effects given one draw of the population: the moves from the last one's, and the first moves.
_MOVES, _FIRST_MOVES = 3, 60


class Metric(NamedTuple):
    scale: Float[Array, "dimension dimension"]
    noise_scales: Float[Array, " noise"]
    path_length: Scalar

    def times(self, vector: Array, transposed: bool = False) -> Array:
        size, scale = len(self.scale), self.scale.T if transposed else self.scale
        return jnp.concatenate([scale @ vector[:size], self.noise_scales * vector[size:]])


class Moments(NamedTuple):
    """Sums over draws. The first axis holds the position, less the guide's mean, and then the gradient."""

    draws: Scalar
    totals: Float[Array, "2 dimension+noise"]
    products: Float[Array, "2 dimension dimension"]
    squares: Float[Array, "2 noise"]


class State(NamedTuple):
    walker: Walker
    metric: Metric
    moments: Moments
    step_size: Scalar
    steps: Array
    diverged: Bool[Array, ""]


@dataclass(frozen=True)
class EffectsHmc(Method):
    draws: ClassVar[int] = 1000
    warmup: ClassVar[int] = 250
    latent: ClassVar[bool] = False
    uses_gradients: ClassVar[bool] = True
    needs_mode: ClassVar[bool] = False
    cost: ClassVar[float] = 400.0

    def tune(self, key: PRNGKeyArray, model: Any, problem: Problem, laplace: Gaussian) -> Any:
        return problem.guide

    def chain(self, model: Any, problem: Problem, tuning: Gaussian) -> Chain:
        size, n_noise = tuning.mean.size, model.n_effects(problem)
        centre = jnp.pad(tuning.mean, (0, n_noise))

        def log_density(vector: Array) -> Scalar:
            return model.joint_log_density(problem, vector[:size], vector[size:])

        def init(key: PRNGKeyArray, number: Array) -> State:
            metric = Metric(tuning.scale, jnp.ones(n_noise), jnp.array(_SHORTEST_PATH, float))
            start = centre + metric.times(hamiltonian.normals(open_uniform(key, centre.shape, jnp.float32)))
            moments = Moments(*map(jnp.zeros, [(), (2, centre.size), (2, size, size), (2, n_noise)]))
            step_size = jnp.array(centre.size**-0.25, float)
            return State(
                hamiltonian.unevaluated(start),
                metric,
                moments,
                step_size,
                jnp.array(0, int),
                jnp.array(False),
            )

        def step(key: PRNGKeyArray, state: State, warming_up: Array) -> tuple[State, Array, Array]:
            target = Target(log_density, state.metric.times, partial(state.metric.times, transposed=True))
            uniforms = open_uniform(key, (centre.size + 2,), jnp.float32)
            walker, info = hamiltonian.move(
                target, state.walker, uniforms, state.step_size, state.metric.path_length
            )
            state = state._replace(walker=walker, steps=state.steps + 1, diverged=info.is_divergent)
            state = jax.lax.cond(
                warming_up, lambda: _tuned(state, centre, info.acceptance_rate), lambda: state
            )
            return state, model.report(problem, walker.position[:size])[None], info.acceptance_rate[None]

        return Chain(init, step)


def _tuned(state: State, centre: Array, acceptance: Scalar) -> State:
    size, counts = len(state.metric.scale), (state.steps > _SETTLING).astype(float)
    seen = counts * jnp.stack([state.walker.position - centre, state.walker.gradient])
    added = Moments(counts, seen, seen[:, :size, None] * seen[:, None, :size], seen[:, size:] ** 2)
    moments, due = jax.tree.map(jnp.add, state.moments, added), jnp.isin(state.steps, jnp.array(UPDATES))
    return state._replace(
        metric=jax.lax.cond(due, lambda: _remeasured(state.metric, moments), lambda: state.metric),
        moments=jax.tree.map(lambda leaf: jnp.where(due, 0, leaf), moments),
        step_size=adapted(state.step_size, acceptance, 3 * (moments.draws + 4) ** -0.8),
    )


def _remeasured(old: Metric, moments: Moments) -> Metric:
    """The metric halfway between the draws' covariance and the inverse of the gradients' covariance."""
    size, (count, totals, products, squares) = len(old.scale), moments
    products -= totals[:, :size, None] * totals[:, None, :size] / count
    # Both are in units of the old metric, towards which they are shrunk a little.
    units = jnp.stack([jnp.linalg.inv(old.scale), old.scale.T])
    spread, steepness = (units @ products @ units.mT + _OLD_DRAWS * jnp.eye(size)) / (count + _OLD_DRAWS)
    values, vectors = eigh(steepness)
    half, inverse_half = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
    values, vectors = eigh(half @ spread @ half)
    variances = (squares - totals[:, size:] ** 2 / count) * old.noise_scales ** jnp.array(
        [[-2], [2]]
    ) + _OLD_DRAWS
    # In the new units the draws have sds `values ** 0.25`, the largest of which sampling noise inflates.
    widest = values[-1] ** 0.25 / (1 + jnp.sqrt(size / count))
    new = Metric(
        old.scale @ inverse_half @ (vectors * values**0.25) @ vectors.T,
        old.noise_scales * (variances[0] / variances[1]) ** 0.25,
        _SHORTEST_PATH * jnp.maximum(widest, 1.0),
    )
    return hamiltonian.choose(jnp.isfinite(new.scale.sum() + new.noise_scales.sum()), new, old)


def draw_effects(
    model: Any, problem: Problem, positions: Float[Array, "draws dimension"], key: PRNGKeyArray
) -> list[Float[Array, "draws effects groups"]]:
    """Each grouping's effects, in units of the error's scale, given each draw of the population in turn.

    The noise hardly depends on the population, so a few moves from the last draw's noise are enough.
    """
    size = model.n_effects(problem)

    def given(carry: tuple[Array, Scalar], own: tuple) -> tuple[tuple[Array, Scalar], list[Array]]:
        position, key, is_first = own
        target = Target(partial(model.joint_log_density, problem, position), lambda v: v, lambda v: v)

        def move(number: Array, carry: tuple[Walker, Scalar]) -> tuple[Walker, Scalar]:
            uniforms = open_uniform(jax.random.fold_in(key, number), (size + 2,), jnp.float32)
            # Move 0 only finds the density, which takes one step.
            length = jnp.where(number > 0, QUARTER_TURN, 0.0)
            walker, info = hamiltonian.move(target, carry[0], uniforms, carry[1], length)
            gain = jnp.where(is_first, 3 * (number + 4.0) ** -0.8, 0)
            return walker, adapted(carry[1], info.acceptance_rate - 0.1, gain)

        start = hamiltonian.unevaluated(carry[0]), carry[1]
        walker, step_size = jax.lax.fori_loop(0, 1 + jnp.where(is_first, _FIRST_MOVES, _MOVES), move, start)
        effects = model.effects_at(problem, position, walker.position)[0]
        return (walker.position, step_size), [each.astype(jnp.float32) for each in effects]

    keys = jax.random.split(key, len(positions) + 1)
    start = hamiltonian.normals(open_uniform(keys[0], (size,), jnp.float32)), jnp.array(size**-0.25, float)
    return jax.lax.scan(given, start, (positions, keys[1:], jnp.arange(len(positions)) == 0))[1]
