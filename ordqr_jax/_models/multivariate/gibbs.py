"""The multivariate probit's Gibbs samplers: Algorithm 5, or Algorithm 6 where two cut-points are fixed."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._models.base import Gaussian
from ordqr_jax._models.gibbs import Gibbs, Sweeper, Swept, dispersed
from ordqr_jax._models.multivariate import view
from ordqr_jax._models.multivariate.model import Multivariate, Problem
from ordqr_jax._models.multivariate.ordinate import MultivariateOrdinate
from ordqr_jax._models.multivariate.prior import Values
from ordqr_jax.kernels import multivariate_gibbs, multivariate_wishart_gibbs
from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._multivariate import State

# Chains start this far apart in each coordinate, which is many posterior sds unless the sample is tiny.
_DISPERSION = 0.2
# In warm-up, the point from which proposals for delta are sought follows the chain at this rate.
_FOLLOWING = 0.1


@dataclass(frozen=True)
class MultivariateGibbs(Gibbs[Multivariate, Problem]):
    draws: ClassVar[int] = 10_000
    warmup: ClassVar[int] = 1000
    cost: ClassVar[float] = 200.0
    # The mode would cost more to compile than the whole run takes.
    needs_mode: ClassVar[bool] = False

    @property
    def ordinate(self) -> MultivariateOrdinate:
        return MultivariateOrdinate()

    def sweeper(self, model: Multivariate, problem: Problem, tuning: Gaussian) -> Sweeper:
        kernel = _kernel(model, problem)
        is_metropolis = np.array(self.ordinate.metropolis_steps(model, problem))

        def start(key: PRNGKeyArray) -> tuple[State, Array]:
            start_key, latent_key = jax.random.split(key)
            values = model.unpack(problem, dispersed(start_key, tuning, _DISPERSION))[0]
            return kernel.init(view.position(model, problem, values), latent_key), values.delta

        def sweep(key: PRNGKeyArray, state: State, delta_start: Array) -> Swept:
            state, info = kernel.step(key, state, delta_start)
            beta, delta, covariance = (part.astype(float) for part in state.position)
            values = Values.of(problem.origin + beta, delta, covariance, model.structure)
            rejected = ~jnp.append(info.covariance_accepted, info.delta_accepted)
            acceptance = 1 - rejected.sum() / max(is_metropolis.sum(), 1)
            return Swept(
                state,
                model.parameters_of(problem, values),
                acceptance,
                delta_start + _FOLLOWING * (delta - delta_start),
            )

        return Sweeper(start, sweep)


def _kernel(model: Multivariate, problem: Problem) -> Kernel:
    shared: Any = view.posterior(model, problem), model.layout.n_levels, problem.priors.errors
    if model.fixed:
        options: Any = {"fixed_cutpoints": view.fixed_cutpoints(model, problem), "anchor": model.anchor}
        return multivariate_wishart_gibbs.kernel(*shared, newton_steps=view.NEWTON_STEPS, **options)
    form, zeros = model.structure.form, model.structure.zeros
    return multivariate_gibbs.kernel(*shared, correlation=form, zeros=zeros, newton_steps=view.NEWTON_STEPS)
