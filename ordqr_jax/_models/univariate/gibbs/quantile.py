"""The quantile model's Gibbs samplers: the public kernels, started near the mode and tuned in warm-up."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method
from ordqr_jax._models.univariate.model import Problem, Univariate
from ordqr_jax.kernels import quantile_gibbs, quantile_gibbs_published
from ordqr_jax.kernels._base import Normal
from ordqr_jax.kernels._quantile import GigMethod, Position, QuantilePosterior

# Chains start this many times as far apart as the posterior is wide, so that R-hat can see poor mixing.
_OVERDISPERSION = 1.5


class _Tuning(NamedTuple):
    laplace: Gaussian
    delta_step: Float[Array, "free free"]


class _State(NamedTuple):
    kernel: Any
    log_stretch: Float[Array, ""]
    sweeps: Array


@dataclass(frozen=True)
class QuantileGibbs(Method):
    draws: ClassVar[int] = 5000
    warmup: ClassVar[int] = 1000
    cost: ClassVar[float] = 50.0

    published: bool = False
    gig_method: GigMethod = "transform"

    def tune(self, key: PRNGKeyArray, model: Univariate, problem: Problem, laplace: Gaussian) -> _Tuning:
        if not model.n_delta:
            return _Tuning(laplace, jnp.zeros((0, 0)))
        # The step is taken with the other parameters held, so it follows delta's own block of the Hessian.
        root = jnp.linalg.inv(laplace.scale)[:, model.n_columns : model.n_columns + model.n_delta]
        factor = jnp.linalg.cholesky(jnp.linalg.inv(root.T @ root))
        return _Tuning(laplace, 2.38 / np.sqrt(model.n_delta) * factor)

    def chain(self, model: Univariate, problem: Problem, tuning: _Tuning) -> Chain:
        module = quantile_gibbs_published if self.published else quantile_gibbs
        kernel = module.kernel(_posterior(model, problem), tuning.delta_step, self.gig_method)
        origin = problem.shift * problem.constant
        # Near the best rate for a random walk: 0.44 in one dimension, and 0.234 in many.
        wanted = 0.234 + 0.206 / max(model.n_delta, 1)

        def init(key: PRNGKeyArray, number: Array) -> _State:
            start_key, latent_key = jax.random.split(key)
            mean, scale = tuning.laplace
            start = mean + _OVERDISPERSION * scale @ jax.random.normal(start_key, mean.shape)
            white, delta, sigma = model.unpack(problem, start)
            state = kernel.init(Position(white - origin, delta, sigma), latent_key)
            return _State(state, jnp.zeros(()), jnp.zeros(()))

        def step(key: PRNGKeyArray, state: _State, warming_up: Array) -> tuple[_State, Array, Array]:
            moved, info = kernel.step(key, state.kernel, jnp.exp(state.log_stretch))
            gain = jnp.where(warming_up & (model.n_delta > 0), (state.sweeps + 10) ** -0.6, 0)
            log_stretch = state.log_stretch + gain * (info.acceptance_rate - wanted)
            beta, delta, sigma = (part.astype(float) for part in moved.position)
            parameters = model.report(problem, model.pack(problem, origin + beta, delta, sigma), key)
            return _State(moved, log_stretch, state.sweeps + 1), parameters[None], info.is_accepted[None]

        return Chain(init, step)

    def evidence(
        self, model: Univariate, problem: Problem, draws: np.ndarray, seed: int
    ) -> tuple[float, float]:
        from ordqr_jax._models.univariate.gibbs.quantile_chib import log_marginal_likelihood

        blocks, origin = model.split(draws), problem.shift * problem.constant
        white = blocks["beta"] @ problem.inverse_basis.T
        sigma = blocks["sigma"][..., 0] if model.fixed else np.ones(draws.shape[:2])
        centre: Any = [part.mean(axis=(0, 1)) for part in (white, blocks["delta"], sigma)]
        log_joint = jax.jit(model.log_density)(problem, model.pack(problem, *centre))
        # The model's density is that of (beta / sigma, delta, log sigma).
        log_joint -= (model.n_columns + 1) * np.log(sigma.mean())
        positions = Position(white - origin, blocks["delta"], sigma)
        return log_marginal_likelihood(_posterior(model, problem), positions, float(log_joint), seed)


def _posterior(model: Univariate, problem: Problem) -> QuantilePosterior:
    """The kernels' view of a problem. z is measured from `problem.shift`, for float32's sake."""
    assert problem.x is not None and problem.y is not None
    beta_prior = Normal(
        problem.beta_prior.mean - problem.shift * problem.constant, problem.beta_prior.precision
    )
    posterior = QuantilePosterior(problem.x, problem.y, problem.quantile, beta_prior, problem.delta_prior)
    if not model.fixed:
        return posterior
    fixed = jnp.array(model.fixed) - problem.shift
    return posterior._replace(sigma_prior=problem.sigma_prior, fixed_cutpoints=fixed)
