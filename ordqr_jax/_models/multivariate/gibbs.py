"""The multivariate probit's Gibbs samplers: Algorithm 5, or Algorithm 6 where two cut-points are fixed."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._models.base import Chain, Gaussian, Method
from ordqr_jax._models.multivariate.model import Multivariate, Problem
from ordqr_jax._models.multivariate.prior import Values
from ordqr_jax.kernels import multivariate_gibbs, multivariate_wishart_gibbs
from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._multivariate import MultivariatePosterior, Position, State

NEWTON_STEPS = 2
# Chains start this far apart in each coordinate, which is many posterior sds unless the sample is tiny.
_DISPERSION = 0.2
# In warm-up, the proposals' starting point follows the chain at this rate. Afterwards it stays.
_FOLLOWING = 0.1


class _State(NamedTuple):
    kernel: State
    delta_start: Float[Array, " free"]


class View(NamedTuple):
    """The kernels' view of a problem. Each latent scale starts at its first cut-point, to spare float32."""

    posterior: MultivariatePosterior
    fixed: Float[Array, "outcomes 2"] | None
    origin: Float[Array, " columns"]

    @staticmethod
    def of(model: Multivariate, problem: Problem) -> "View":
        margins: Any = problem.margins
        origin = jnp.concatenate([margin.shift * margin.constant for margin in margins])
        beta, delta = problem.priors[:2]
        x, y = tuple(margin.x for margin in margins), jnp.stack([margin.y for margin in margins], axis=1)
        fixed = (
            jnp.stack([jnp.array(model.fixed) - margin.shift for margin in margins]) if model.fixed else None
        )
        return View(MultivariatePosterior(x, y, beta._replace(mean=beta.mean - origin), delta), fixed, origin)

    def position(self, model: Multivariate, values: Values) -> Position:
        return Position(values.white - self.origin, values.delta, values.covariance(model.structure))


@dataclass(frozen=True)
class MultivariateGibbs(Method):
    draws: ClassVar[int] = 10_000
    warmup: ClassVar[int] = 1000
    cost: ClassVar[float] = 200.0
    # The mode would cost more to compile than the whole run takes.
    needs_mode: ClassVar[bool] = False

    def chain(self, model: Multivariate, problem: Problem, tuning: Gaussian) -> Chain:
        view, structure = View.of(model, problem), model.structure

        def kernel(delta_start: Array) -> Kernel:
            shared: Any = view.posterior, model.layout.n_levels, problem.priors.errors
            options: Any = {"delta_start": delta_start, "newton_steps": NEWTON_STEPS}
            if model.fixed:
                options |= {"fixed_cutpoints": view.fixed, "anchor": model.anchor}
                return multivariate_wishart_gibbs.kernel(*shared, **options)
            return multivariate_gibbs.kernel(
                *shared, correlation=structure.form, zeros=structure.zeros, **options
            )

        def init(key: PRNGKeyArray, number: Array) -> _State:
            start_key, latent_key = jax.random.split(key)
            start = tuning.mean + _DISPERSION * jax.random.normal(start_key, tuning.mean.shape)
            position = view.position(model, model.unpack(problem, start)[0])
            return _State(kernel(position.delta).init(position, latent_key), position.delta)

        def step(key: PRNGKeyArray, state: _State, warming_up: Array) -> tuple[_State, Array, Array]:
            moved, info = kernel(state.delta_start).step(key, state.kernel)
            beta, delta, covariance = (part.astype(float) for part in moved.position)
            parameters = model.parameters_of(
                problem, Values.of(view.origin + beta, delta, covariance, structure), key
            )
            delta_start = state.delta_start + warming_up * _FOLLOWING * (delta - state.delta_start)
            # The mean over the blocks that have a Metropolis step.
            tested = np.array([*(margin.n_delta > 0 for margin in model.margins), not model.fixed])
            rejected = ~jnp.append(info.delta_accepted, info.covariance_accepted)
            return (
                _State(moved, delta_start),
                parameters[None],
                1 - rejected.sum()[None] / max(tested.sum(), 1),
            )

        return Chain(init, step)

    def evidence(
        self, model: Multivariate, problem: Problem, draws: np.ndarray, seed: int
    ) -> tuple[float, float]:
        from ordqr_jax._models.multivariate.chib import log_marginal_likelihood

        return log_marginal_likelihood(model, problem, draws, seed)
