"""The quantile panel's Gibbs sampler: the public kernel, started near the mode and tuned in warm-up."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ordqr_jax._models.base import Gaussian, Method
from ordqr_jax._models.gibbs import Gibbs, Sweeper, Swept, dispersed
from ordqr_jax._models.grouped.model import Grouped, Problem
from ordqr_jax._models.univariate.gibbs import coordinates
from ordqr_jax.kernels import quantile_panel_gibbs as panel
from ordqr_jax.kernels._quantile import Position


def gibbs_if_defined(model: Grouped) -> dict[str, Method]:
    return {} if "gibbs" in model.undefined else {"gibbs": PanelGibbs()}


@dataclass(frozen=True)
class PanelGibbs(Gibbs[Grouped, Problem]):
    draws: ClassVar[int] = 5000
    warmup: ClassVar[int] = 500
    needs_mode: ClassVar[bool] = False
    cost: ClassVar[float] = 100.0

    def tune(self, key: PRNGKeyArray, model: Grouped, problem: Problem, laplace: Gaussian) -> Any:
        return problem.guide

    def sweeper(self, model: Grouped, problem: Problem, tuning: Gaussian) -> Sweeper:
        pooled, free = model.pooled, model.pooled.n_delta
        # The step is taken with the other parameters held, so it follows delta's own block of the Hessian.
        root = jnp.linalg.inv(tuning.scale)[:, pooled.n_columns : pooled.n_columns + free]
        delta_step = 2.38 / np.sqrt(max(free, 1)) * jnp.linalg.cholesky(jnp.linalg.inv(root.T @ root))
        kernel = panel.kernel(_posterior(model, problem), delta_step)
        # Near the best rate for a random walk: 0.44 in one dimension, and 0.234 in many.
        wanted = 0.234 + 0.206 / free if free else 1.0

        def start(key: PRNGKeyArray) -> tuple[Any, Any]:
            position = dispersed(key, tuning)
            beta, delta, sigma = coordinates.to_kernel(pooled, problem.pooled, model.parts(position)[0])
            root: Any = sigma * model.flat_and_root(problem, position)[1]
            effects = jnp.zeros((len(problem.sizes[0]), len(root)))
            return kernel.init(panel.Position(beta, delta, effects, root, sigma)), (
                jnp.zeros(()),
                jnp.zeros(()),
            )

        def sweep(key: PRNGKeyArray, state: Any, setting: Any) -> Swept:
            log_stretch, sweeps = setting
            state, info = kernel.step(key, state, jnp.exp(log_stretch))
            at = state.position
            parameters = [
                coordinates.report(pooled, problem.pooled, Position(at.beta, at.delta, at.sigma), key),
                at.sds,
                model.covariance.correlations_in(at.correlation),
            ]
            log_stretch += (sweeps + 10) ** -0.6 * (info.acceptance_rate - wanted)
            return Swept(state, jnp.concatenate(parameters), info.is_accepted, (log_stretch, sweeps + 1))

        return Sweeper(start, sweep)


def _posterior(model: Grouped, problem: Problem) -> panel.Posterior:
    lkj = problem.spreads.lkj[0] if model.layout.groups[0].correlated else None
    return panel.Posterior(
        group=problem.codes[0],
        covariates=problem.covariates,
        p=problem.pooled.quantile,
        group_prior=panel.GroupPrior(problem.spreads.sd_scale, lkj),
        sigma_prior=problem.pooled.sigma_prior if model.pooled.fixed else None,
        **coordinates.shared_fields(model.pooled, problem.pooled),
    )
