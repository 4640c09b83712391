"""HMC and NUTS, for posteriors that an independence proposal fits badly.

A few walkers tune a dense metric, the step and the path's length together, once for each problem. The chains
then start where the walkers ended.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method, Model, Problem, Scalar
from ordqr_jax.kernels import _hamiltonian as hamiltonian
from ordqr_jax.kernels._hamiltonian import QUARTER_TURN, Info, Target, Walker
from ordqr_jax.kernels._linalg import eigh

WALKERS = 8
# Iterations between updates of the metric. The last window settles the step alone.
WINDOWS = (15, 20, 35, 60, 20)
# The first iterations of a window are left out of its metric.
_SETTLING = 5
# With longer steps, a tree can pass a whole turn between two checks for a U-turn.
_LONGEST_NUTS_STEP = 0.55


class Tuning(NamedTuple):
    # A root of the posterior's rough covariance.
    scale: Float[Array, "dimension dimension"]
    step_size: Scalar
    longest_step: Scalar
    path_length: Scalar
    walkers: Walker


class State(NamedTuple):
    walker: Walker
    diverged: Bool[Array, ""]


def _move(key: PRNGKeyArray, walker: Walker, log_density: Any, tuning: Tuning) -> tuple[Walker, Info]:
    target = Target(log_density, lambda vector: tuning.scale @ vector, lambda vector: vector @ tuning.scale)
    uniforms = hamiltonian.uniforms(key, walker.position.size + 2)
    return hamiltonian.move(target, walker, uniforms, tuning.step_size, tuning.path_length)


def _allowed(model: Model, problem: Problem, position: Array) -> Array:
    """The first point that the prior allows, on the way from this position to the model's start."""
    shares = jnp.array([0, 0.03, 0.1, 0.3, 1])[:, None]
    points = position + shares * (model.start(problem) - position)
    return points[jnp.isfinite(jax.vmap(model.log_prior, (None, 0))(problem, points)).argmax()]


def _remeasured(tuning: Tuning, positions: Array, gradients: Array, kept: Array) -> Tuning:
    """The metric halfway between the draws' covariance and the inverse of the gradients' covariance.

    For a normal target this is exact with few draws, where either covariance alone is noisy.
    """
    size, count = positions.shape[1], kept.sum()

    def covariance(values: Array) -> Array:
        centred = (values - kept @ values / count) * kept[:, None]
        return centred.T @ centred / count

    # In units of the old metric, towards which the new one is shrunk a little.
    positions, gradients = positions @ jnp.linalg.inv(tuning.scale).T, gradients @ tuning.scale
    spread, curvature = (covariance(each) + jnp.eye(size) / count for each in (positions, gradients))
    values, vectors = eigh(curvature)
    half, inverse_half = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
    values, vectors = eigh(half @ spread @ half)
    root = inverse_half @ (vectors * values**0.25) @ vectors.T
    inverse_root = (vectors * values**-0.25) @ vectors.T @ half
    # In the new units a normal target's gradient is minus the position. Their sum is what is not normal.
    misfit = jnp.abs(eigh(covariance(positions @ inverse_root.T + gradients @ root))[0][-1])
    # Such a target is wider in some direction. It also has corners that the mean acceptance does not show.
    updated = tuning._replace(
        scale=tuning.scale @ root,
        path_length=QUARTER_TURN * jnp.sqrt(1 + misfit),
        longest_step=QUARTER_TURN / (1 + 3 * jnp.sqrt(misfit)),
    )
    return hamiltonian.choose(jnp.isfinite(misfit), updated, tuning)


@dataclass(frozen=True)
class Hmc(Method[Model, Problem]):
    draws: ClassVar[int] = 1000
    warmup: ClassVar[int] = 50
    latent: ClassVar[bool] = False
    cost: ClassVar[float] = 300.0

    def default_draws(self, model: Model) -> int:
        # The largest of many R-hats often passes its limit by chance, and the fit would then run again.
        return self.draws * (2 if len(model.names) > 50 else 1)

    def move(
        self, key: PRNGKeyArray, walker: Walker, log_density: Any, tuning: Tuning
    ) -> tuple[Walker, Info]:
        return _move(key, walker, log_density, tuning)

    def tune(self, key: PRNGKeyArray, model: Model, problem: Problem, laplace: Gaussian) -> Tuning:
        size, log_density = laplace.mean.size, partial(model.log_density, problem)
        start_key, key = jax.random.split(key)

        def window(tuning: Tuning, plan: tuple[Array, Array, PRNGKeyArray]) -> tuple[Tuning, None]:
            length, is_last, key = plan

            def iterate(number: Array, carry: tuple[Tuning, Array]) -> tuple[Tuning, Array]:
                tuning, history = carry
                keys = jax.random.split(jax.random.fold_in(key, number), WALKERS)
                move = partial(_move, log_density=log_density, tuning=tuning)
                walkers, info = jax.vmap(move)(keys, tuning.walkers)
                gain = jnp.where(is_last, 1.0, 2.0) / jnp.sqrt(number + 1.0)
                judged = WALKERS - jnp.sum(info.is_ruled_out & model.is_bounded)
                rate = info.acceptance_rate.sum() / jnp.maximum(judged, 1)
                step_size = hamiltonian.adapted(tuning.step_size, rate, gain)
                step_size = jnp.minimum(step_size, tuning.longest_step)
                seen = jnp.stack([walkers.position, walkers.gradient])
                history = jax.lax.dynamic_update_index_in_dim(history, seen, number, 1)
                return tuning._replace(step_size=step_size, walkers=walkers), history

            history = jnp.zeros((2, max(WINDOWS), WALKERS, size))
            tuning, history = jax.lax.fori_loop(0, length, iterate, (tuning, history))
            numbers = jnp.repeat(jnp.arange(max(WINDOWS)), WALKERS)
            kept = ((numbers >= _SETTLING) & (numbers < length)).astype(float)
            positions, gradients = history.reshape(2, -1, size)
            return jax.lax.cond(
                is_last, lambda: tuning, lambda: _remeasured(tuning, positions, gradients, kept)
            ), None

        # Near the mode, since the approximation can be far too wide on one side.
        noise = hamiltonian.normals(hamiltonian.uniforms(start_key, WALKERS * size)).reshape(WALKERS, size)
        starts = laplace.mean + 0.3 * noise @ laplace.scale.T
        if model.is_bounded:
            starts = jax.vmap(partial(_allowed, model, problem))(starts)
        walkers = jax.vmap(hamiltonian.unevaluated)(starts)
        quarter_turn = jnp.array(QUARTER_TURN, float)
        tuning = Tuning(laplace.scale, jnp.array(size**-0.25, float), quarter_turn, quarter_turn, walkers)
        is_last = jnp.arange(len(WINDOWS)) == len(WINDOWS) - 1
        plans = jnp.array(WINDOWS), is_last, jax.random.split(key, len(WINDOWS))
        return jax.lax.scan(window, tuning, plans)[0]

    def chain(self, model: Model, problem: Problem, tuning: Tuning) -> Chain:
        log_density = partial(model.log_density, problem)

        def init(key: PRNGKeyArray, number: Array) -> State:
            return State(jax.tree.map(lambda leaf: leaf[number % WALKERS], tuning.walkers), jnp.array(False))

        def step(key: PRNGKeyArray, state: State, warming_up: Array) -> tuple[State, Array, Array]:
            move_key, report_key = jax.random.split(key)
            walker, info = self.move(move_key, state.walker, log_density, tuning)
            parameters = model.report(problem, walker.position, report_key)
            diverged = info.is_divergent & jnp.logical_not(info.is_ruled_out & model.is_bounded)
            return State(walker, diverged), parameters[None], info.acceptance_rate[None]

        return Chain(init, step)


@dataclass(frozen=True)
class Nuts(Hmc):
    """The same tuning and leapfrog, with each path's length chosen by BlackJAX's no-U-turn rule."""

    def move(
        self, key: PRNGKeyArray, walker: Walker, log_density: Any, tuning: Tuning
    ) -> tuple[Walker, Info]:
        import blackjax

        # Momenta are in the metric's units, so BlackJAX sees a unit mass.
        def leapfrog(state: Any, angle: Scalar) -> Any:
            kick, drift = hamiltonian.leapfrog_lengths(angle)
            momentum = state.momentum + kick * state.logdensity_grad @ tuning.scale
            end = hamiltonian.walker_at(log_density, state.position + tuning.scale @ (drift * momentum))
            momentum += kick * end.gradient @ tuning.scale
            return type(state)(end.position, momentum, end.log_density, end.gradient)

        step_size = jnp.minimum(0.75 * tuning.step_size, _LONGEST_NUTS_STEP)
        unit = jnp.ones_like(walker.position)
        kernel = blackjax.nuts(log_density, step_size, unit, integrator=lambda *_: leapfrog)
        state, info = kernel.step(key, blackjax.mcmc.hmc.HMCState(*walker))
        return Walker(*state), Info(info.acceptance_rate, info.is_divergent)
