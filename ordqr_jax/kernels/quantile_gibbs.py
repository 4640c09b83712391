"""The Gibbs sampler for ordinal quantile regression (Rahman 2016), in an order that is exact.

The level of row `i` is the bin between cut-points that holds `z[i] = x[i] @ beta + sigma * error[i]`, where
the error is asymmetric Laplace at the quantile `p`. With `theta = (1 - 2 p) / (p (1 - p))`,
`tau ** 2 = 2 / (p (1 - p))` and the check loss `rho`, a sweep draws

    delta | beta, sigma     by random-walk Metropolis, with z and w integrated out
    z | beta, delta, sigma  from the truncated asymmetric Laplace, with w integrated out
    sigma | beta, z         ~ InverseGamma(shape + rows, scale + sum(rho(z - x beta))), if it is free
    w | beta, sigma, z      ~ GIG(1/2, error ** 2 / tau ** 2, theta ** 2 / tau ** 2 + 2)
    beta | sigma, z, w      from regressing z - sigma theta w on x, with variances (sigma tau) ** 2 w

A `ScaledNormal` prior on beta adds a factor to sigma's density, and that draw becomes a Metropolis step.
Whatever a step integrates out is drawn afresh before it is used, so no latent variable outlives a sweep.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ordqr_jax.kernels import _quantile
from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._quantile import GigMethod, Info, Position, QuantilePosterior

__all__ = ["Info", "Position", "Posterior", "QuantilePosterior", "State", "kernel"]

Posterior = QuantilePosterior


class State(NamedTuple):
    """All that one sweep hands to the next."""

    position: Position


def kernel(
    posterior: QuantilePosterior, delta_step: ArrayLike, gig_method: GigMethod = "transform"
) -> Kernel:
    """The kernel for `posterior`. Its `init` needs no key.

    Args:
        posterior: The data, the quantile and the priors.
        delta_step: The sd of the Metropolis proposal for `delta`, or the Cholesky factor of its covariance.
            `step(key, state, stretch)` multiplies it by `stretch`, for tuning.
        gig_method: Whether `w` is drawn by an exact "transform", or more slowly by "rejection".

    >>> from ordqr_jax.kernels import Normal
    >>> x, y, prior = jnp.ones((4, 1)), jnp.array([0, 1, 2, 1]), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, 0.25, prior, prior), delta_step=0.5)
    >>> state = sampler.init(Position(beta=jnp.zeros(1), delta=jnp.zeros(1)))
    >>> state, info = jax.jit(sampler.step)(jax.random.key(1), state)
    >>> 0 <= float(info.acceptance_rate) <= 1
    True
    """
    posterior = _quantile.checked(posterior, gig_method)
    gram = _quantile.weighted_gram(posterior.x)

    def init(position: Position, rng_key: Array | None = None) -> State:
        return State(_quantile.cast_position(posterior, position))

    def step(rng_key: Array, state: State, stretch: ArrayLike = 1.0) -> tuple[State, Info]:
        delta_key, augment_key, beta_key = jax.random.split(rng_key, 3)
        position, info = _quantile.move_delta(
            delta_key, posterior, state.position, jnp.asarray(delta_step) * stretch
        )
        position, errors, mixing = _quantile.augment(augment_key, posterior, position, gig_method)
        conditional = _quantile.beta_conditional(posterior, gram, position, errors, mixing)
        noise = jax.random.normal(beta_key, position.beta.shape, position.beta.dtype)
        return State(_quantile.move_beta(position, conditional, noise)), info

    return Kernel(init, step)
