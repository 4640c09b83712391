"""The quantile model's Gibbs samplers: the public kernels, started near the mode and tuned in warm-up."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._models.base import Gaussian, Scalar
from ordqr_jax._models.gibbs import Gibbs, Sweeper, Swept, dispersed
from ordqr_jax._models.univariate.gibbs import coordinates
from ordqr_jax._models.univariate.gibbs.ordinate import Point, Steps, UnivariateOrdinate
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax.kernels import _linalg, _quantile, _scale_step, quantile_gibbs, quantile_gibbs_published
from ordqr_jax.kernels._quantile import GigMethod, Position, QuantilePosterior


class _Tuning(NamedTuple):
    laplace: Gaussian
    delta_step: Float[Array, "free free"]


class _Stretch(NamedTuple):
    """What warm-up multiplies the step on delta by, and how many sweeps it has learnt from."""

    log_factor: Scalar
    sweeps: Scalar


@dataclass(frozen=True)
class QuantileGibbs(Gibbs[Univariate, Problem]):
    draws: ClassVar[int] = 5000
    warmup: ClassVar[int] = 1000
    cost: ClassVar[float] = 50.0

    published: bool = False
    gig_method: GigMethod = "transform"

    @property
    def ordinate(self) -> UnivariateOrdinate:
        return _QuantileOrdinate()

    def tune(self, key: PRNGKeyArray, model: Univariate, problem: Problem, laplace: Gaussian) -> _Tuning:
        if not model.n_delta:
            return _Tuning(laplace, jnp.zeros((0, 0)))
        # The step is taken with the other parameters held, so it follows delta's own block of the Hessian.
        root = jnp.linalg.inv(laplace.scale)[:, model.n_columns : model.n_columns + model.n_delta]
        factor = jnp.linalg.cholesky(jnp.linalg.inv(root.T @ root))
        return _Tuning(laplace, 2.38 / np.sqrt(model.n_delta) * factor)

    def sweeper(self, model: Univariate, problem: Problem, tuning: _Tuning) -> Sweeper:
        module = quantile_gibbs_published if self.published else quantile_gibbs
        kernel = module.kernel(_posterior(model, problem), tuning.delta_step, self.gig_method)
        # Near the best rate for a random walk: 0.44 in one dimension, and 0.234 in many.
        wanted = 0.234 + 0.206 / model.n_delta if model.n_delta else 1.0

        def start(key: PRNGKeyArray) -> tuple[Any, _Stretch]:
            start_key, latent_key = jax.random.split(key)
            position = coordinates.to_kernel(model, problem, dispersed(start_key, tuning.laplace))
            return kernel.init(position, latent_key), _Stretch(jnp.zeros(()), jnp.zeros(()))

        def sweep(key: PRNGKeyArray, state: Any, stretch: _Stretch) -> Swept:
            state, info = kernel.step(key, state, jnp.exp(stretch.log_factor))
            change = (stretch.sweeps + 10) ** -0.6 * (info.acceptance_rate - wanted)
            parameters = coordinates.report(model, problem, state.position, key)
            return Swept(
                state, parameters, info.is_accepted, _Stretch(stretch.log_factor + change, stretch.sweeps + 1)
            )

        return Sweeper(start, sweep)


@dataclass(frozen=True)
class _QuantileOrdinate(UnivariateOrdinate):
    coefficients_in_block: ClassVar[int] = 2

    def steps(self, model: Univariate, problem: Problem, centre: Point) -> Steps:
        posterior = _quantile.checked(_posterior(model, problem), "transform")
        gram, (mean, spread) = _quantile.weighted_gram(posterior.x), centre

        def delta(key: PRNGKeyArray, position: Position) -> tuple[Array, Scalar, Scalar]:
            standard = _linalg.solve_lower(spread, mean.delta - position.delta)
            log_proposal = -jnp.sum(jnp.log(jnp.diag(spread)) + (standard**2 + math.log(2 * math.pi)) / 2)
            arrival = log_proposal + jnp.minimum(
                _quantile.delta_log_ratio(posterior, position, mean.delta), 0
            )
            moved, info = _quantile.move_delta(key, posterior, position, spread)
            return moved.delta, arrival, jnp.log(info.acceptance_rate)

        def latent(key: PRNGKeyArray, position: Position) -> tuple:
            position, errors, mixing = _quantile.augment(key, posterior, position, "transform")
            density = None
            if model.fixed:
                law = _quantile.sigma_conditional(posterior, position, errors)
                density = _scale_step.log_density(law, jnp.asarray(mean.sigma))
            return position, _quantile.beta_conditional(posterior, gram, position, errors, mixing), density

        return Steps(delta, latent)


def _posterior(model: Univariate, problem: Problem) -> QuantilePosterior:
    sigma_prior = problem.sigma_prior if model.fixed else None
    return QuantilePosterior(
        p=problem.quantile, sigma_prior=sigma_prior, **coordinates.shared_fields(model, problem)
    )
