"""The public Gibbs kernels of BORPS and the composite model, as the engine runs them."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method, Problem
from ordqr_jax.kernels import _relative


@dataclass(frozen=True)
class RelativeGibbs(Method):
    draws: ClassVar[int] = 10_000
    warmup: ClassVar[int] = 2000
    needs_mode: ClassVar[bool] = False
    cost: ClassVar[float] = 150.0

    cutpoint_step: _relative.CutpointStep

    def chain(self, model: Any, problem: Problem, tuning: Gaussian) -> Chain:
        beta_prior = problem.shrinkage.penalty if model.penalised else problem.beta_prior
        levels = model.levels(problem.quantile)
        data = _relative.problem(problem.x, problem.y, levels, beta_prior, problem.cutpoint_prior)

        def init(key: PRNGKeyArray, number: Array) -> _relative.State:
            # Chains start far apart, so that R-hat can see poor mixing.
            beta_key, scale_key, latent_key = jax.random.split(key, 3)
            beta, cutpoints, alpha = model.unpack(problem, model.start(problem))
            beta = problem.error_sd * jax.random.normal(beta_key, beta.shape) / beta.size**0.5
            cutpoints *= jax.random.uniform(scale_key, minval=1, maxval=2)
            return _relative.start(latent_key, beta, alpha, cutpoints, data)

        def step(key: PRNGKeyArray, state: _relative.State, warming_up: Array) -> tuple[Any, Array, Array]:
            move_key, report_key = jax.random.split(key)
            state, info = _relative.sweep(move_key, state, data, self.cutpoint_step)
            parts = (part.astype(float) for part in (state.beta, state.cutpoints, state.alpha))
            parameters = model.report(problem, model.pack(problem, *parts), report_key)
            return state, parameters[None], info.acceptance_rate[None]

        return Chain(init, step)
