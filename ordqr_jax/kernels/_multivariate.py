"""The steps that both Gibbs samplers for the multivariate ordered probit share.

Work on rows is in the data's dtype. Small matrices are in the widest float there is, because their log
densities grow with the number of rows while the differences that matter do not.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax._numerics.cutpoints import Anchor, n_delta
from ordqr_jax.distributions import truncated_normal
from ordqr_jax.distributions._arrays import uniform_layers
from ordqr_jax.kernels import _covariance_step, _linalg, _scale_step, _tailored
from ordqr_jax.kernels._base import Kernel, Normal, matmul
from ordqr_jax.kernels._padding import Padding

Covariance = Float[Array, "outcomes outcomes"]
Latent = Float[Array, "outcomes rows"]


class MultivariatePosterior(NamedTuple):
    """The data, and the priors on all outcomes' coefficients and on all their `delta`, each end to end.

    `x` has a design matrix for each outcome. `y` counts levels from 0, with -1 for a missing outcome.
    """

    x: tuple[Float[Array, "rows _columns"], ...]
    y: Int[Array, "rows outcomes"]
    beta_prior: Normal  # or a `ScaledNormal`, which widens with each outcome's sd
    delta_prior: Normal


class Position(NamedTuple):
    """`beta` and `delta` hold each outcome's values in turn. `covariance` is that of the errors."""

    beta: Float[Array, " columns"]
    delta: Float[Array, " free"]
    covariance: Covariance


class State(NamedTuple):
    """Each outcome is drawn given the others, so the latent variables outlive a sweep."""

    position: Position
    latent: Latent


class Info(NamedTuple):
    """Which blocks moved. One that has no Metropolis step counts as accepted."""

    delta_accepted: Bool[Array, " outcomes"]
    covariance_accepted: Bool[Array, ""]


def widen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


class Sweep:
    """One posterior's conditional distributions, with what they share worked out once."""

    def __init__(
        self,
        posterior: MultivariatePosterior,
        n_levels: Sequence[int],
        anchor: Anchor,
        fixed: Float[Array, "outcomes 2"] | None,
        newton_steps: int,
    ) -> None:
        _check(posterior, n_levels, anchor)
        self.dtype = jnp.result_type(*posterior.x, float)
        self.x, self.y = self.cast(jnp.concatenate(posterior.x, axis=1).T), jnp.asarray(posterior.y).T
        self.anchor, self.fixed, self.newton_steps = anchor, self.cast(fixed), newton_steps
        self.owner = np.repeat(np.arange(len(n_levels)), [x.shape[1] for x in posterior.x])
        self.gram = matmul(widen(self.x), widen(self.x.T))
        self.beta_prior = widen(posterior.beta_prior)
        self.deltas = Padding([n_delta(levels, anchor) for levels in n_levels])

        # Outcome k's delta has the precision `own[k]`, and the others' delta pull its mean by `pull[k]`.
        mean, precision = widen(posterior.delta_prior)
        size, width = self.deltas.used.shape
        rows = self.deltas.pad(jnp.moveaxis(self.deltas.pad(precision), 0, -1))
        is_own = np.eye(size, dtype=bool)[:, None, :, None]
        own = (rows * is_own).sum(axis=2) + np.eye(width) * ~self.deltas.used[:, None]
        pull = matmul(_linalg.inverse(own), (rows * ~is_own).reshape(size, width, size * width))
        self.delta_mean, self.delta_own, self.delta_pull = self.cast((self.deltas.pad(mean), own, pull))

    def cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), tree)

    def means(self, beta: Array) -> Latent:
        return matmul(beta * (self.owner == np.arange(len(self.y))[:, None]), self.x)

    def _target(self, k: Array, deltas: Array, mean: Array, sd: Array) -> _tailored.Target:
        """Outcome `k` with latent variables of this mean and sd, and its prior given the others' `delta`."""
        centre = self.delta_mean[k] - matmul(self.delta_pull[k], (deltas - self.delta_mean).ravel())
        fixed = None if self.fixed is None else self.fixed[k]
        used = None if self.deltas.used.all() else jnp.asarray(self.deltas.used)[k]
        return _tailored.Target(
            self.y[k], mean, sd, Normal(centre, self.delta_own[k]), self.anchor, fixed, used
        )

    def init(self, position: Position, rng_key: Array) -> State:
        """Latent variables that fit the data, each drawn given the outcomes before it."""
        position = self.cast(position)
        root, deltas = jnp.linalg.cholesky(position.covariance), self.deltas.pad(position.delta)

        def draw(latent: Latent, outcome: tuple[Array, Array]) -> tuple[Latent, None]:
            k, key = outcome
            edges = _tailored.bins(self._target(k, deltas, latent[k], root[k, k]), deltas[k])
            return latent + root[:, k, None] * truncated_normal.sample(key, *edges), None

        outcomes: Any = np.arange(len(root), dtype=np.uint32), jax.random.split(rng_key, len(root))
        return State(position, jax.lax.scan(draw, self.means(position.beta), outcomes)[0])

    def move_outcomes(
        self, key: Array, state: State, delta_start: Array | None, move_delta: Callable, idle_info: Any
    ) -> tuple[State, Any]:
        """Step 1: each outcome's `delta` and then its latent variables, given the other outcomes' ones.

        `move_delta` takes an outcome's number and the arguments of `_tailored.step`. Its infos come back
        stacked, with `idle_info` for an outcome that has no free cut-point.
        """
        beta, delta, covariance = state.position
        precision = self.cast(_linalg.inverse(widen(covariance)))
        slopes = precision / jnp.diag(precision)[:, None] * (1 - np.eye(len(precision), dtype=self.dtype))
        means, is_free = self.means(beta), self.deltas.used.any(axis=1)
        starts = None if delta_start is None else self.deltas.pad(self.cast(delta_start))

        def move(carry: tuple[Array, Latent], outcome: tuple) -> tuple[tuple[Array, Latent], Any]:
            (deltas, latent), (k, key, uniform, start, has_free) = carry, outcome
            mean = means[k] - matmul(slopes[k], latent - means)
            target = self._target(k, deltas, mean, jax.lax.rsqrt(precision[k, k]))

            def metropolis() -> tuple[Array, Any]:
                return move_delta(
                    k, key, target, _tailored.tailor(target, start, self.newton_steps), deltas[k]
                )

            if is_free.all() or not is_free.any():
                own, info = metropolis() if is_free.any() else (deltas[k], idle_info)
            else:
                own, info = jax.lax.cond(has_free, metropolis, lambda: (deltas[k], idle_info))
            drawn = mean + target.sd * truncated_normal.quantile(uniform, *_tailored.bins(target, own))
            return (_put(deltas, own, k), _put(latent, drawn, k)), info

        keys = jax.random.split(key, len(means) + 1)
        uniforms = uniform_layers(keys[0], len(means), means[0])
        outcomes = np.arange(len(means), dtype=np.uint32), keys[1:], uniforms, starts, is_free
        (deltas, latent), infos = jax.lax.scan(move, (self.deltas.pad(delta), state.latent), outcomes)
        return State(Position(beta, self.deltas.unpad(deltas), covariance), latent), infos

    def beta_conditional(self, state: State) -> tuple[Array, Array]:
        """A lower triangle `root` and a `centre`, for which `root.T @ beta - centre` is standard normal."""
        covariance = widen(state.position.covariance)
        inverse = _linalg.inverse(covariance)[self.owner]
        prior = _scale_step.precision_given(self.beta_prior, jnp.sqrt(jnp.diag(covariance))[self.owner])
        root = _linalg.cholesky(prior + self.gram * inverse[:, self.owner])
        products = widen(matmul(self.x, state.latent.T))
        pull = (products * inverse).sum(axis=1) + matmul(prior, self.beta_prior.mean)
        return root, _linalg.solve_lower(root, pull)

    def with_beta(self, state: State, root: Array, standard: Array) -> State:
        """The state in which `root.T @ beta` is `standard`."""
        beta = self.cast(_linalg.solve_lower_transposed(root, standard))
        return state._replace(position=state.position._replace(beta=beta))

    def scatter(self, state: State) -> Covariance:
        """The sum of the errors' outer products."""
        errors = state.latent - self.means(state.position.beta)
        return widen(matmul(errors, errors.T))

    def covariance_target(
        self, prior: _covariance_step.CovariancePrior, state: State
    ) -> _covariance_step.Target:
        """What a free covariance is conditioned on."""
        beta = widen(state.position.beta)
        return _covariance_step.Target(
            prior, self.y.shape[1], self.scatter(state), self.beta_prior, beta, self.owner
        )

    def with_covariance(self, state: State, covariance: Covariance) -> tuple[State, Array]:
        """The state with this covariance, unless rounding leaves it singular; and whether it was taken."""
        covariance = self.cast(covariance)
        usable = jnp.isfinite(jnp.linalg.cholesky(widen(covariance))).all()
        covariance = jnp.where(usable, covariance, state.position.covariance)
        return state._replace(position=state.position._replace(covariance=covariance)), usable

    def kernel(
        self, move_covariance: Callable[[Array, State], tuple[Covariance, Array]], delta_start: Array | None
    ) -> Kernel:
        """The sampler whose last step is `move_covariance(key, state)`."""

        def move_delta(outcome: Array, *arguments: Any) -> tuple[Array, Array]:
            delta, info = _tailored.step(*arguments)
            return delta, info.is_accepted

        def step(rng_key: Array, state: State, delta_start: Array | None = delta_start) -> tuple[State, Info]:
            outcomes_key, beta_key, covariance_key = jax.random.split(rng_key, 3)
            state, accepted = self.move_outcomes(
                outcomes_key, state, delta_start, move_delta, jnp.array(True)
            )
            root, centre = self.beta_conditional(state)
            state = self.with_beta(
                state, root, centre + jax.random.normal(beta_key, centre.shape, self.dtype)
            )
            covariance, moved = move_covariance(covariance_key, state)
            state, usable = self.with_covariance(state, covariance)
            return state, Info(accepted, moved & usable)

        return Kernel(self.init, step)


def _put(rows: Array, row: Array, index: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0)


def _check(posterior: MultivariatePosterior, n_levels: Sequence[int], anchor: Anchor) -> None:
    shape = jnp.shape(posterior.y)
    if len(shape) != 2 or not len(posterior.x) == shape[1] == len(n_levels) or min(n_levels) < 2:
        raise ValueError(
            f"x has {len(posterior.x)} matrices, y has shape {shape}, and n_levels is {n_levels}. "
            "Give each outcome a matrix, a column of y, and at least two levels."
        )
    for name, prior, size in [
        ("beta", posterior.beta_prior, sum(x.shape[1] for x in posterior.x)),
        ("delta", posterior.delta_prior, sum(n_delta(levels, anchor) for levels in n_levels)),
    ]:
        if (jnp.shape(prior.mean), jnp.shape(prior.precision)) != ((size,), (size, size)):
            raise ValueError(f"The prior on {name} has the wrong shape. Give one for {size} values.")
