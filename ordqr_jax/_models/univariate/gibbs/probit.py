"""The probit model's Gibbs samplers: the public kernels, started around the mode."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method
from ordqr_jax._models.univariate.model import Problem, Univariate
from ordqr_jax.kernels import probit_albert_chib, probit_free_variance, probit_tailored
from ordqr_jax.kernels._base import Kernel, Normal
from ordqr_jax.kernels._probit import ProbitPosterior, State
from ordqr_jax.kernels._quantile import Position

# Chains start this many times as far apart as the posterior is wide, so that R-hat can see poor mixing.
_OVERDISPERSION = 1.5
# From the joint mode. A second step matters only where beta mixes slowly anyway.
NEWTON_STEPS = 1


@dataclass(frozen=True)
class _Gibbs(Method):
    cost: ClassVar[float] = 40.0

    @abstractmethod
    def kernel(self, posterior: ProbitPosterior, anchor: Any, delta_mode: Array) -> Kernel: ...

    def chain(self, model: Univariate, problem: Problem, tuning: Gaussian) -> Chain:
        origin = problem.shift * problem.constant
        kernel = self.kernel(_posterior(model, problem), model.anchor, model.unpack(problem, tuning.mean)[1])

        def init(key: PRNGKeyArray, number: Array) -> State:
            start = tuning.mean + _OVERDISPERSION * tuning.scale @ jax.random.normal(key, tuning.mean.shape)
            white, delta, sigma = model.unpack(problem, start)
            return kernel.init(Position(white - origin, delta, sigma))

        def step(key: PRNGKeyArray, state: State, warming_up: Array) -> tuple[State, Array, Array]:
            state, info = kernel.step(key, state)
            beta, delta, sigma = (jnp.asarray(part, float) for part in state.position)
            parameters = model.report(problem, model.pack(problem, origin + beta, delta, sigma), key)
            return state, parameters[None], info.acceptance_rate[None]

        return Chain(init, step)

    def evidence(
        self, model: Univariate, problem: Problem, draws: np.ndarray, seed: int
    ) -> tuple[float, float]:
        from ordqr_jax._models.univariate.gibbs.probit_chib import log_ordinate

        blocks = model.split(draws)
        white = blocks["beta"] @ problem.inverse_basis.T
        sigma = blocks["sigma"][..., 0] if model.fixed else np.ones(draws.shape[:2])
        means: Any = [part.mean(axis=(0, 1)) for part in (white, blocks["delta"], sigma)]
        centre = Position(*means)
        log_joint = jax.jit(model.log_density)(problem, model.pack(problem, *means))
        # The model's density is that of (beta / sigma, delta, log sigma).
        log_joint -= (model.n_columns + 1) * np.log(centre.sigma)
        positions = Position(white - problem.shift * problem.constant, blocks["delta"], sigma)
        ordinate, error = log_ordinate(_posterior(model, problem), model.anchor, positions, seed)
        return float(log_joint) - ordinate, error


@dataclass(frozen=True)
class AlbertChib(_Gibbs):
    draws: ClassVar[int] = 25_000
    warmup: ClassVar[int] = 2500
    cost: ClassVar[float] = 20.0

    def kernel(self, posterior: ProbitPosterior, anchor: Any, delta_mode: Array) -> Kernel:
        return probit_albert_chib.kernel(posterior)


@dataclass(frozen=True)
class Tailored(_Gibbs):
    draws: ClassVar[int] = 2500

    def kernel(self, posterior: ProbitPosterior, anchor: Any, delta_mode: Array) -> Kernel:
        return probit_tailored.kernel(posterior, delta_mode, NEWTON_STEPS)


@dataclass(frozen=True)
class FreeVariance(_Gibbs):
    def kernel(self, posterior: ProbitPosterior, anchor: Any, delta_mode: Array) -> Kernel:
        return probit_free_variance.kernel(posterior, anchor, delta_mode, NEWTON_STEPS)


def _posterior(model: Univariate, problem: Problem) -> ProbitPosterior:
    """The kernels' view of a problem. z is measured from `problem.shift`, for float32's sake."""
    assert problem.x is not None and problem.y is not None
    mean, precision = problem.beta_prior
    beta_prior = Normal(mean - problem.shift * problem.constant, precision)
    free_scale = (
        (problem.sigma_prior, jnp.array(model.fixed) - problem.shift) if model.fixed else (None, None)
    )
    return ProbitPosterior(problem.x, problem.y, beta_prior, problem.delta_prior, *free_scale)
