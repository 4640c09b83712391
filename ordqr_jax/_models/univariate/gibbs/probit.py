"""The probit model's Gibbs samplers: the public kernels, started around the mode."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._models.base import Gaussian, Scalar
from ordqr_jax._models.gibbs import Gibbs, Sweeper, Swept, dispersed
from ordqr_jax._models.univariate.gibbs import coordinates
from ordqr_jax._models.univariate.gibbs.ordinate import Point, Steps, UnivariateOrdinate
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax.kernels import (
    _scale_step,
    _tailored,
    probit_albert_chib,
    probit_free_variance,
    probit_tailored,
)
from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._probit import Conditionals, ProbitPosterior, State, draw_errors
from ordqr_jax.kernels._quantile import Position

# The proposal for delta is sought from the joint mode. A second step matters only where beta mixes slowly.
NEWTON_STEPS = 1


@dataclass(frozen=True)
class _ProbitGibbs(Gibbs[Univariate, Problem]):
    cost: ClassVar[float] = 40.0

    @property
    def ordinate(self) -> UnivariateOrdinate:
        return _ProbitOrdinate()

    @abstractmethod
    def kernel(self, posterior: ProbitPosterior, anchor: Any, delta_mode: Array) -> Kernel: ...

    def sweeper(self, model: Univariate, problem: Problem, tuning: Gaussian) -> Sweeper:
        kernel = self.kernel(_posterior(model, problem), model.anchor, model.unpack(problem, tuning.mean)[1])

        def start(key: PRNGKeyArray) -> tuple[State, None]:
            return kernel.init(coordinates.to_kernel(model, problem, dispersed(key, tuning))), None

        def sweep(key: PRNGKeyArray, state: State, setting: None) -> Swept:
            state, info = kernel.step(key, state)
            return Swept(state, coordinates.report(model, problem, state.position, key), info.acceptance_rate)

        return Sweeper(start, sweep)


@dataclass(frozen=True)
class AlbertChib(_ProbitGibbs):
    draws: ClassVar[int] = 25_000
    warmup: ClassVar[int] = 2500
    cost: ClassVar[float] = 20.0

    def kernel(self, posterior: ProbitPosterior, anchor: Any, delta_mode: Array) -> Kernel:
        return probit_albert_chib.kernel(posterior)


@dataclass(frozen=True)
class Tailored(_ProbitGibbs):
    draws: ClassVar[int] = 2500

    def kernel(self, posterior: ProbitPosterior, anchor: Any, delta_mode: Array) -> Kernel:
        return probit_tailored.kernel(posterior, delta_mode, NEWTON_STEPS)


@dataclass(frozen=True)
class FreeVariance(_ProbitGibbs):
    def kernel(self, posterior: ProbitPosterior, anchor: Any, delta_mode: Array) -> Kernel:
        return probit_free_variance.kernel(posterior, anchor, delta_mode, NEWTON_STEPS)


@dataclass(frozen=True)
class _ProbitOrdinate(UnivariateOrdinate):
    """As in section 4 of Jeliazkov, Graves and Kutzbach (2008)."""

    coefficients_in_block: ClassVar[int] = 3

    def steps(self, model: Univariate, problem: Problem, centre: Point) -> Steps:
        given, mean = Conditionals(_posterior(model, problem), model.anchor), centre.position

        def delta(key: PRNGKeyArray, position: Position) -> tuple[Array, Scalar, Scalar]:
            target = given.delta(position)
            proposal = _tailored.tailor(target, mean.delta, NEWTON_STEPS)
            moved, info = _tailored.step(key, target, proposal, position.delta)
            arrival = _tailored.log_arrival(target, proposal, position.delta, mean.delta)
            return moved, arrival, jnp.log(info.acceptance_rate)

        def latent(key: PRNGKeyArray, position: Position) -> tuple:
            error_key, sigma_key = jax.random.split(key)
            errors = draw_errors(error_key, *_tailored.bins(given.delta(position), position.delta))
            density = None
            if model.fixed:
                variance, sigma = _scale_step.ScaleConditional(*given.variance(position, errors)), mean.sigma
                density = _scale_step.log_density(variance, jnp.square(sigma)) + jnp.log(2 * sigma)
            position, errors = given.move_sigma(sigma_key, position, errors)
            return position, given.beta(position, errors), density

        return Steps(delta, latent)


def _posterior(model: Univariate, problem: Problem) -> ProbitPosterior:
    variance_prior = problem.sigma_prior if model.fixed else None
    return ProbitPosterior(variance_prior=variance_prior, **coordinates.shared_fields(model, problem))
