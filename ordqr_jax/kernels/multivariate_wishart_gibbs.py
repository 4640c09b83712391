"""The multivariate ordered probit with a free covariance (Jeliazkov, Graves and Kutzbach 2008, Algorithm 6).

Two fixed cut-points set each outcome's scale (Chen and Dey 2000).
A sweep is that of `multivariate_gibbs`, but ends with

    covariance | z, beta    ~ InverseWishart(df + rows, scale + sum of the errors' outer products)

Under a `ScaledNormal` prior on beta, or `VariancesAndCorrelations`, that draw becomes a Metropolis step.
"""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ordqr_jax.kernels import _covariance_step
from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._covariance_step import VariancesAndCorrelations
from ordqr_jax.kernels._multivariate import Info, MultivariatePosterior, Position, State, Sweep, widen
from ordqr_jax.kernels._wishart import InverseWishart

__all__ = [
    "Info",
    "InverseWishart",
    "MultivariatePosterior",
    "Position",
    "Posterior",
    "State",
    "VariancesAndCorrelations",
    "kernel",
]

Posterior = MultivariatePosterior


def kernel(
    posterior: MultivariatePosterior,
    n_levels: Sequence[int],
    covariance_prior: InverseWishart | VariancesAndCorrelations,
    *,
    fixed_cutpoints: ArrayLike | Sequence[float] = (0.0, 1.0),
    anchor: Literal["first_last", "first_second"] = "first_last",
    delta_start: Array | None = None,
    newton_steps: int = 3,
) -> Kernel:
    """The kernel for `posterior`. Its `init` needs a key.

    Args:
        posterior: The data, and the priors on beta and `delta`.
        n_levels: Each outcome's number of levels, three or more.
        covariance_prior: The prior on the errors' covariance.
        fixed_cutpoints: One increasing pair, or a pair for each outcome.
        anchor: Which cut-points those are. Under "first_second", `delta` holds the log gaps after them; under
            "first_last", the log of each gap over what is left up to the last cut-point.
        delta_start: A fixed guess at the posterior mean of `delta`, from which its proposals are sought. By
            default they start from the levels' frequencies. `step(key, state, delta_start)` replaces it.
        newton_steps: How many steps that search takes.

    >>> import jax
    >>> from ordqr_jax.kernels import Normal
    >>> x, y = (jnp.ones((4, 1)),) * 2, jnp.array([[0, 1], [1, 0], [2, 2], [3, -1]])
    >>> two, one = Normal(jnp.zeros(2), jnp.eye(2)), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, two, one), (4, 3), InverseWishart(4.0, jnp.eye(2)))
    >>> start = Position(beta=jnp.zeros(2), delta=jnp.zeros(1), covariance=jnp.eye(2))
    >>> state = jax.eval_shape(sampler.init, start, jax.random.key(0))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
    >>> state.position.covariance.shape
    (2, 2)
    """
    size, prior = len(n_levels), widen(covariance_prior)
    if min(n_levels) < 3:
        raise ValueError(
            "A binary outcome has one cut-point, so a second cannot be fixed and its variance would not be "
            "identified. Use multivariate_gibbs."
        )
    if anchor not in ("first_last", "first_second"):
        raise ValueError(f'anchor is {anchor!r}. Give "first_last" or "first_second".')
    if isinstance(prior, VariancesAndCorrelations):
        if prior.rho.mean.shape != (pairs := size * (size - 1) // 2,):
            raise ValueError(f"covariance_prior has the wrong shape. Give one for {pairs} correlations.")
    elif prior.scale.shape != (size, size):
        raise ValueError(f"covariance_prior has the wrong shape. Give a {size} by {size} scale.")
    fixed = jnp.broadcast_to(jnp.asarray(fixed_cutpoints), (size, 2))
    sweep = Sweep(posterior, n_levels, anchor, fixed, newton_steps)

    def move_covariance(key: Array, state: State) -> tuple[Array, Array]:
        target, current = sweep.covariance_target(prior, state), widen(state.position.covariance)
        return _covariance_step.step(key, target, _covariance_step.proposal(target), current)[:2]

    return sweep.kernel(move_covariance, delta_start)
