"""The steps that both Gibbs samplers for the multivariate ordered probit share.

Work on rows is in the data's dtype. Small matrices are in the widest float there is, because their log
densities grow with the number of rows while the differences that matter do not.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax.distributions import truncated_normal
from ordqr_jax.distributions._arrays import uniform_layers
from ordqr_jax.kernels import _linalg, _tailored
from ordqr_jax.kernels._base import Kernel, Normal, matmul
from ordqr_jax.kernels._cutpoints import Anchor, n_delta

Covariance = Float[Array, "outcomes outcomes"]
Latent = Float[Array, "outcomes rows"]


class MultivariatePosterior(NamedTuple):
    """The data, and the priors on all outcomes' coefficients and on all their `delta`, each end to end.

    `x` has a design matrix for each outcome. `y` counts levels from 0, with -1 for a missing outcome.
    """

    x: tuple[Float[Array, "rows _columns"], ...]
    y: Int[Array, "rows outcomes"]
    beta_prior: Normal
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


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Sweep:
    """One posterior's conditional distributions, with what they share worked out once."""

    def __init__(
        self,
        posterior: MultivariatePosterior,
        n_levels: Sequence[int],
        anchor: Anchor,
        fixed: Float[Array, "outcomes 2"] | None,
        delta_start: Array | None,
        newton_steps: int,
    ) -> None:
        self.dtype = jnp.result_type(*posterior.x, float)
        self.x = [jnp.asarray(x, self.dtype).T for x in posterior.x]
        self.y = jnp.asarray(posterior.y).T
        self.beta_prior, self.delta_prior = widen(posterior.beta_prior), self.cast(posterior.delta_prior)
        self.anchor, self.newton_steps = anchor, newton_steps
        self.fixed, self.delta_start = self.cast((fixed, delta_start))
        self.betas = _slices([len(x) for x in self.x])
        self.deltas = _slices([n_delta(levels, anchor) for levels in n_levels])
        self._check(n_levels)
        self.owner = np.repeat(np.arange(len(self.x)), [len(x) for x in self.x])
        stacked = widen(jnp.concatenate(self.x))
        self.gram = matmul(stacked, stacked.T)

    def _check(self, n_levels: Sequence[int]) -> None:
        if self.y.ndim != 2 or not len(self.x) == len(self.y) == len(n_levels) or min(n_levels) < 2:
            raise ValueError(
                f"x has {len(self.x)} matrices, y has shape {self.y.T.shape}, and n_levels is {n_levels}. "
                "Give each outcome a matrix, a column of y, and at least two levels."
            )
        for name, prior, size in [
            ("beta", self.beta_prior, self.betas[-1].stop),
            ("delta", self.delta_prior, self.deltas[-1].stop),
        ]:
            if (prior.mean.shape, prior.precision.shape) != ((size,), (size, size)):
                raise ValueError(f"The prior on {name} has the wrong shape. Give one for {size} values.")

    def cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), tree)

    def means(self, beta: Array) -> Latent:
        return jnp.stack([matmul(beta[part], x) for part, x in zip(self.betas, self.x, strict=True)])

    def _target(self, k: int, delta: Array, mean: Array, sd: Array) -> _tailored.Target:
        """Outcome `k` with latent variables of this mean and sd, and its prior given the others' `delta`."""
        part, (centre, precision) = self.deltas[k], self.delta_prior
        pull = matmul(precision[part], (delta - centre).at[part].set(0))
        own = precision[part, part]
        prior = Normal(centre[part] - jnp.linalg.solve(own, pull) if pull.size else pull, own)
        fixed = None if self.fixed is None else self.fixed[k]
        return _tailored.Target(self.y[k], mean, sd, prior, self.anchor, fixed)

    def init(self, position: Position, rng_key: Array) -> State:
        """Latent variables that fit the data, each drawn given the outcomes before it."""
        position = self.cast(position)
        root, latent = jnp.linalg.cholesky(position.covariance), self.means(position.beta)
        for k, key in enumerate(jax.random.split(rng_key, len(root))):
            target = self._target(k, position.delta, latent[k], root[k, k])
            edges = _tailored.bins(target, position.delta[self.deltas[k]])
            latent += root[:, k, None] * truncated_normal.sample(key, *edges)
        return State(position, latent)

    def move_outcomes(self, key: Array, state: State, move_deltas: Sequence[Callable]) -> tuple[State, list]:
        """Step 1: each outcome's `delta` and then its latent variables, given the other outcomes' ones.

        `move_deltas` has a function like `_tailored.step` for each outcome. Their infos come back in a list.
        """
        beta, delta, covariance = state.position
        precision = self.cast(jnp.linalg.inv(widen(covariance)))
        means, latent, infos = self.means(beta), list(state.latent), []
        latent_key, *keys = jax.random.split(key, len(means) + 1)
        for k, uniform in enumerate(uniform_layers(latent_key, len(means), means[0])):
            others = sum(precision[k, j] * (latent[j] - means[j]) for j in range(len(means)) if j != k)
            target = self._target(k, delta, means[k] - others / precision[k, k], precision[k, k] ** -0.5)
            part = self.deltas[k]
            start = None if self.delta_start is None else self.delta_start[part]
            own, info = move_deltas[k](
                keys[k], target, _tailored.tailor(target, start, self.newton_steps), delta[part]
            )
            latent[k] = target.mean + target.sd * truncated_normal.quantile(
                uniform, *_tailored.bins(target, own)
            )
            delta = delta.at[part].set(own)
            infos.append(info)
        return State(Position(beta, delta, covariance), jnp.stack(latent)), infos

    def beta_conditional(self, state: State) -> tuple[Array, Array]:
        """A lower triangle `root` and a `centre`, for which `root.T @ beta - centre` is standard normal."""
        inverse = jnp.linalg.inv(widen(state.position.covariance))
        root = _linalg.cholesky(
            self.beta_prior.precision + self.gram * inverse[np.ix_(self.owner, self.owner)]
        )
        products = widen(matmul(jnp.concatenate(self.x), state.latent.T))
        pull = (products * inverse[self.owner]).sum(axis=1) + matmul(
            self.beta_prior.precision, self.beta_prior.mean
        )
        return root, _linalg.solve_lower(root, pull)

    def with_beta(self, state: State, root: Array, standard: Array) -> State:
        """The state in which `root.T @ beta` is `standard`."""
        beta = self.cast(_linalg.solve_lower_transposed(root, standard))
        return state._replace(position=state.position._replace(beta=beta))

    def scatter(self, state: State) -> Covariance:
        """The sum of the errors' outer products."""
        errors = state.latent - self.means(state.position.beta)
        return widen(matmul(errors, errors.T))

    def with_covariance(self, state: State, covariance: Covariance) -> tuple[State, Array]:
        """The state with this covariance, unless rounding leaves it singular; and whether it was taken."""
        covariance = self.cast(covariance)
        usable = jnp.isfinite(jnp.linalg.cholesky(widen(covariance))).all()
        covariance = jnp.where(usable, covariance, state.position.covariance)
        return state._replace(position=state.position._replace(covariance=covariance)), usable

    def kernel(
        self, move_covariance: Callable[[Array, Covariance, Covariance], tuple[Covariance, Array]]
    ) -> Kernel:
        """The sampler whose last step is `move_covariance(key, scatter, covariance)`."""

        def step(rng_key: Array, state: State) -> tuple[State, Info]:
            outcomes_key, beta_key, covariance_key = jax.random.split(rng_key, 3)
            state, infos = self.move_outcomes(outcomes_key, state, [_tailored.step] * len(self.x))
            root, centre = self.beta_conditional(state)
            state = self.with_beta(
                state, root, centre + jax.random.normal(beta_key, centre.shape, self.dtype)
            )
            covariance, moved = move_covariance(
                covariance_key, self.scatter(state), widen(state.position.covariance)
            )
            state, usable = self.with_covariance(state, covariance)
            return state, Info(jnp.stack([info.is_accepted for info in infos]), moved & usable)

        return Kernel(self.init, step)
