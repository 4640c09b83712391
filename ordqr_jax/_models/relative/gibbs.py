"""The public Gibbs kernels of BORPS and the composite model, as the engine runs them."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jaxtyping import PRNGKeyArray

from ordqr_jax._models.base import Gaussian
from ordqr_jax._models.gibbs import Gibbs, Sweeper, Swept
from ordqr_jax._models.relative.problem import Problem
from ordqr_jax.kernels import _relative


@dataclass(frozen=True)
class RelativeGibbs(Gibbs[Any, Problem]):
    draws: ClassVar[int] = 10_000
    warmup: ClassVar[int] = 2000
    needs_mode: ClassVar[bool] = False
    cost: ClassVar[float] = 150.0

    cutpoint_step: _relative.CutpointStep

    def sweeper(self, model: Any, problem: Problem, tuning: Gaussian) -> Sweeper:
        beta_prior = problem.beta_prior if problem.shrinkage is None else problem.shrinkage.penalty
        assert problem.x is not None and problem.y is not None and beta_prior is not None
        quantiles = model.loss_quantiles(problem.quantile)
        data = _relative.problem(problem.x, problem.y, quantiles, beta_prior, problem.cutpoint_prior)

        def start(key: PRNGKeyArray) -> tuple[_relative.State, None]:
            # Chains start far apart, so that R-hat can see poor mixing.
            beta_key, scale_key, latent_key = jax.random.split(key, 3)
            beta, cutpoints, alpha = model.unpack(problem, model.start(problem))
            beta = problem.error_sd * jax.random.normal(beta_key, beta.shape) / beta.size**0.5
            cutpoints *= jax.random.uniform(scale_key, minval=1, maxval=2)
            return _relative.start(latent_key, beta, alpha, cutpoints, data), None

        def sweep(key: PRNGKeyArray, state: _relative.State, setting: None) -> Swept:
            move_key, report_key = jax.random.split(key)
            state, info = _relative.sweep(move_key, state, data, self.cutpoint_step)
            parts = (part.astype(float) for part in (state.beta, state.cutpoints, state.alpha))
            return Swept(
                state, model.report(problem, model.pack(problem, *parts), report_key), info.acceptance_rate
            )

        return Sweeper(start, sweep)
