"""BlackJAX's HMC and NUTS, for posteriors that an independence proposal fits badly.

Both move in coordinates that a dense metric has whitened. A few walkers tune the metric, the step and the
path's length together, once for each problem; the chains then start where the walkers ended.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method, Model, Problem, Scalar

WALKERS = 8
# Iterations between updates of the metric. The last window settles the step alone.
WINDOWS = (15, 20, 35, 60, 20)
TARGET_ACCEPTANCE = 0.8
MAX_LEAPFROGS = 512
# In sds of the widest direction. With the step's jitter, paths end near a quarter turn of a normal target.
PATH_LENGTH = 2.4


class Tuning(NamedTuple):
    metric: Gaussian
    step_size: Scalar
    path_length: Scalar
    walkers: Float[Array, "walkers dimension"]


def _matrix_power(matrix: Array, power: float) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, 1e-30) ** power) @ vectors.T


def _rewhiten(tuning: Tuning, positions: Array, gradients: Array, kept: Array) -> Tuning:
    """The metric halfway between the draws' covariance and the inverse of the gradients' covariance.

    For a normal target this is exact with few draws, where either covariance alone is noisy.
    """
    size, count = positions.shape[1], kept.sum()

    def moments(values: Array) -> tuple[Array, Array]:
        mean = kept @ values / count
        centred = (values - mean) * kept[:, None]
        return mean, (centred.T @ centred + jnp.eye(size)) / count

    (mean, spread), (_, curvature) = moments(positions), moments(gradients)
    half = _matrix_power(curvature, 0.5)
    values, vectors = jnp.linalg.eigh(half @ spread @ half)
    root = jnp.linalg.solve(half, vectors) * values**0.25
    # The new coordinates have sds `values ** 0.25`, the largest of which sampling noise inflates.
    widest = jnp.maximum(values[-1] ** 0.25 / (1 + jnp.sqrt(size / count)), 1.0)
    centre, scale = tuning.metric
    walkers = jnp.linalg.solve(root, (tuning.walkers - mean).T).T
    updated = Tuning(
        Gaussian(centre + scale @ mean, scale @ root), tuning.step_size, PATH_LENGTH * widest, walkers
    )
    return jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(root).all(), new, old), updated, tuning)


def _whitened(model: Model, problem: Problem, metric: Gaussian) -> Any:
    return lambda standard: model.log_density(problem, metric.mean + metric.scale @ standard)


@dataclass(frozen=True)
class Hmc(Method):
    draws: ClassVar[int] = 1000
    warmup: ClassVar[int] = 50
    latent: ClassVar[bool] = False
    cost: ClassVar[float] = 300.0

    def default_draws(self, model: Model) -> int:
        # The largest of many R-hats often passes its limit by chance, and the fit would then run again.
        return self.draws * (2 if len(model.names) > 50 else 1)

    def _move(self, key: PRNGKeyArray, state: Any, log_density: Any, tuning: Tuning) -> tuple[Any, Any]:
        import blackjax

        jitter_key, move_key = jax.random.split(key)
        leapfrogs = jnp.clip(jnp.ceil(tuning.path_length / tuning.step_size), 1, MAX_LEAPFROGS)
        longest = jnp.minimum(tuning.step_size, tuning.path_length / leapfrogs)
        step_size = longest * jax.random.uniform(jitter_key, minval=0.5)
        unit = jnp.ones_like(state.position)
        return blackjax.hmc(log_density, step_size, unit, leapfrogs.astype(int)).step(move_key, state)

    def tune(self, key: PRNGKeyArray, model: Model, problem: Problem, laplace: Gaussian) -> Tuning:
        import blackjax

        size = laplace.mean.size
        start_key, key = jax.random.split(key)

        def window(tuning: Tuning, plan: tuple[Array, Array, PRNGKeyArray]) -> tuple[Tuning, None]:
            length, is_last, key = plan
            log_density = _whitened(model, problem, tuning.metric)

            def iterate(number: Array, carry: tuple) -> tuple:
                states, step_size, history = carry
                keys = jax.random.split(jax.random.fold_in(key, number), WALKERS)
                current = tuning._replace(step_size=step_size)
                states, info = jax.vmap(lambda k, s: Hmc._move(self, k, s, log_density, current))(
                    keys, states
                )
                error = jnp.nan_to_num(info.acceptance_rate).mean() - TARGET_ACCEPTANCE
                step_size *= jnp.exp(jnp.where(is_last, 1.0, 2.0) * error / jnp.sqrt(number + 1.0))
                history = history.at[:, number].set(jnp.stack([states.position, states.logdensity_grad]))
                return states, jnp.minimum(step_size, tuning.path_length), history

            states = jax.vmap(blackjax.hmc.init, (0, None))(tuning.walkers, log_density)
            history = jnp.zeros((2, max(WINDOWS), WALKERS, size))
            states, step_size, history = jax.lax.fori_loop(
                0, length, iterate, (states, tuning.step_size, history)
            )
            tuning = tuning._replace(step_size=step_size, walkers=states.position)
            numbers = jnp.repeat(jnp.arange(max(WINDOWS)), WALKERS)
            kept = ((numbers >= 5) & (numbers < length)).astype(float)
            positions, gradients = history.reshape(2, -1, size)
            updated = _rewhiten(tuning, positions, gradients, kept)
            return jax.tree.map(lambda old, new: jnp.where(is_last, old, new), tuning, updated), None

        # Near the mode, since the approximation can be far too wide on one side.
        walkers = 0.3 * jax.random.normal(start_key, (WALKERS, size))
        tuning = Tuning(laplace, jnp.array(size**-0.25), jnp.array(PATH_LENGTH), walkers)
        is_last = jnp.arange(len(WINDOWS)) == len(WINDOWS) - 1
        plans = jnp.array(WINDOWS), is_last, jax.random.split(key, len(WINDOWS))
        return jax.lax.scan(window, tuning, plans)[0]

    def chain(self, model: Model, problem: Problem, tuning: Tuning) -> Chain:
        import blackjax

        log_density = _whitened(model, problem, tuning.metric)

        def init(key: PRNGKeyArray, number: Array) -> Any:
            return blackjax.hmc.init(tuning.walkers[number % WALKERS], log_density)

        def step(key: PRNGKeyArray, state: Any, warming_up: Array) -> tuple:
            move_key, report_key = jax.random.split(key)
            state, info = self._move(move_key, state, log_density, tuning)
            position = tuning.metric.mean + tuning.metric.scale @ state.position
            return state, model.report(problem, position, report_key)[None], info.acceptance_rate[None]

        return Chain(init, step)


@dataclass(frozen=True)
class Nuts(Hmc):
    """The same tuning, with each path's length chosen by the no-U-turn rule."""

    def _move(self, key: PRNGKeyArray, state: Any, log_density: Any, tuning: Tuning) -> tuple[Any, Any]:
        import blackjax

        # The mean of the jittered steps that were tuned.
        step_size = 0.75 * tuning.step_size
        return blackjax.nuts(log_density, step_size, jnp.ones_like(state.position)).step(key, state)
