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

    `fixed_cutpoints` is one increasing pair, or a pair for each outcome, and `anchor` says which cut-points
    they are. Under "first_second", `delta` holds the log gaps after them; under "first_last", the log of each
    gap over what is left up to the last cut-point. The other arguments are as in `multivariate_gibbs`.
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
