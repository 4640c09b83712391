"""HMC and NUTS, for posteriors that an independence proposal fits badly.

A few walkers tune a dense metric, the step and the path's length together, once for each problem. The chains
then start where the walkers ended.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ordqr_jax._engine.methods import metric
from ordqr_jax._engine.methods.metric import WALKERS, WINDOWS, Metric
from ordqr_jax._models.base import Chain, Gaussian, Method, Model, Problem, Scalar
from ordqr_jax._numerics.leapfrog import QUARTER_TURN, adapted, leapfrog_lengths
from ordqr_jax.kernels import _hamiltonian as hamiltonian
from ordqr_jax.kernels._hamiltonian import Info, Target, Walker
from ordqr_jax.kernels._linalg import eigh

# With longer steps, a tree can pass a whole turn between two checks for a U-turn.
_LONGEST_NUTS_STEP = 0.55


class Tuning(NamedTuple):
    metric: Metric
    step_size: Scalar
    walkers: Walker


class State(NamedTuple):
    walker: Walker
    diverged: Bool[Array, ""]


def _move(key: PRNGKeyArray, walker: Walker, log_density: Any, tuning: Tuning) -> tuple[Walker, Info]:
    scale = tuning.metric.scale
    target = Target(log_density, lambda vector: scale @ vector, lambda vector: vector @ scale)
    uniforms = hamiltonian.uniforms(key, walker.position.size + 2)
    return hamiltonian.move(target, walker, uniforms, tuning.step_size, tuning.metric.path_length)


def _allowed(model: Model, problem: Problem, position: Array) -> Array:
    """The first point that the prior allows, on the way from this position to the model's start."""
    shares = jnp.array([0, 0.03, 0.1, 0.3, 1])[:, None]
    points = position + shares * (model.start(problem) - position)
    return points[jnp.isfinite(jax.vmap(model.log_prior, (None, 0))(problem, points)).argmax()]


@dataclass(frozen=True)
class Hmc(Method[Model, Problem]):
    draws: ClassVar[int] = metric.DRAWS
    warmup: ClassVar[int] = metric.WARMUP
    latent: ClassVar[bool] = False
    uses_gradients: ClassVar[bool] = True
    cost: ClassVar[float] = 300.0

    def default_draws(self, model: Model) -> int:
        return metric.default_draws(len(model.names))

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
                judged = WALKERS - jnp.sum(info.is_ruled_out & model.is_bounded)
                rate = info.acceptance_rate.sum() / jnp.maximum(judged, 1)
                step_size = adapted(tuning.step_size, rate, metric.gain(number, is_last))
                step_size = jnp.minimum(step_size, tuning.metric.longest_step)
                seen = jnp.stack([walkers.position, walkers.gradient])
                history = jax.lax.dynamic_update_index_in_dim(history, seen, number, 1)
                return tuning._replace(step_size=step_size, walkers=walkers), history

            history = jnp.zeros((2, max(WINDOWS), WALKERS, size))
            tuning, history = jax.lax.fori_loop(0, length, iterate, (tuning, history))
            numbers = jnp.repeat(jnp.arange(max(WINDOWS)), WALKERS)
            kept = ((numbers >= metric.SETTLING) & (numbers < length)).astype(float)
            positions, gradients = history.reshape(2, -1, size)
            update = partial(
                metric.remeasured, positions=positions, gradients=gradients, kept=kept, eigh=eigh
            )
            return tuning._replace(metric=jax.lax.cond(is_last, lambda old: old, update, tuning.metric)), None

        noise = hamiltonian.normals(hamiltonian.uniforms(start_key, WALKERS * size)).reshape(WALKERS, size)
        starts = laplace.mean + metric.START_SPREAD * noise @ laplace.scale.T
        if model.is_bounded:
            starts = jax.vmap(partial(_allowed, model, problem))(starts)
        walkers = jax.vmap(hamiltonian.unevaluated)(starts)
        quarter_turn = jnp.array(QUARTER_TURN, float)
        tuning = Tuning(
            Metric(laplace.scale, quarter_turn, quarter_turn), jnp.array(size**-0.25, float), walkers
        )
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
            kick, drift = leapfrog_lengths(angle)
            momentum = state.momentum + kick * state.logdensity_grad @ tuning.metric.scale
            end = hamiltonian.walker_at(
                log_density, state.position + tuning.metric.scale @ (drift * momentum)
            )
            momentum += kick * end.gradient @ tuning.metric.scale
            return type(state)(end.position, momentum, end.log_density, end.gradient)

        step_size = jnp.minimum(0.75 * tuning.step_size, _LONGEST_NUTS_STEP)
        unit = jnp.ones_like(walker.position)
        kernel = blackjax.nuts(log_density, step_size, unit, integrator=lambda *_: leapfrog)
        state, info = kernel.step(key, blackjax.mcmc.hmc.HMCState(*walker))
        return Walker(*state), Info(info.acceptance_rate, info.is_divergent)
