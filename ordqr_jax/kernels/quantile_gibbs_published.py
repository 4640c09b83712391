"""Algorithms 1 and 2 of Maheshwari and Rahman (2023), step for step, for those who compare samplers.

In the notation of `quantile_gibbs`, and with `nu = sigma w`, a sweep draws

    beta | sigma, z, nu         from a weighted regression
    sigma | beta, z, nu         from an inverse gamma, if it is free (by Metropolis under a `ScaledNormal`)
    nu | beta, sigma, z         from a GIG
    delta | beta, sigma         by random-walk Metropolis, with z and nu integrated out
    z | beta, delta, sigma, nu  from a truncated normal

It is exact only when no cut-point is free. Otherwise the last step uses a `nu` that was drawn under the old
`delta`, which biases the draws slightly: use `quantile_gibbs` for inference.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ordqr_jax.distributions import asymmetric_laplace, truncated_normal
from ordqr_jax.kernels import _quantile, _scale_step
from ordqr_jax.kernels._base import InverseGamma, Kernel, matmul
from ordqr_jax.kernels._quantile import GigMethod, Info, Position, QuantilePosterior, Rows

__all__ = ["Info", "Position", "Posterior", "QuantilePosterior", "State", "kernel"]

Posterior = QuantilePosterior


class State(NamedTuple):
    """The parameters, and the latent variables in units of sigma."""

    position: Position
    errors: Rows  # (z - x beta) / sigma
    mixing: Rows  # w


def kernel(
    posterior: QuantilePosterior, delta_step: ArrayLike, gig_method: GigMethod = "transform"
) -> Kernel:
    """The kernel for `posterior`. Its `init` needs a key, to draw the latent variables.

    Args:
        posterior: The data, the quantile and the priors.
        delta_step: The sd of the Metropolis proposal for `delta`, or the Cholesky factor of its covariance.
            `step(key, state, stretch)` multiplies it by `stretch`, for tuning.
        gig_method: Whether `w` is drawn by an exact "transform", or more slowly by "rejection".

    >>> from ordqr_jax.kernels import Normal
    >>> x, y, prior = jnp.ones((4, 1)), jnp.array([0, 1, 2, 1]), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, 0.25, prior, prior), delta_step=0.5)
    >>> state = jax.eval_shape(sampler.init, Position(jnp.zeros(1), jnp.zeros(1)), jax.random.key(0))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
    >>> state.position.beta.shape
    (1,)
    """
    posterior = _quantile.checked(posterior, gig_method)
    gram = _quantile.weighted_gram(posterior.x)
    theta, tau_squared = _quantile.mixture_constants(posterior.p)

    def init(position: Position, rng_key: Array) -> State:
        error_key, mixing_key = jax.random.split(rng_key)
        position = _quantile.cast_position(posterior, position)
        errors = asymmetric_laplace.sample_truncated(
            error_key, *_quantile.error_bins(posterior, position), posterior.p
        )
        return State(position, errors, _quantile.draw_mixing(mixing_key, errors, posterior.p, gig_method))

    def step(rng_key: Array, state: State, stretch: ArrayLike = 1.0) -> tuple[State, Info]:
        beta_key, sigma_key, mixing_key, delta_key, error_key = jax.random.split(rng_key, 5)
        old = state.position
        noise = jax.random.normal(beta_key, old.beta.shape, old.beta.dtype)
        position = _quantile.move_beta(old, _quantile.beta_conditional(posterior, gram, *state), noise)
        errors = state.errors - matmul(posterior.x, position.beta - old.beta) / old.sigma

        if posterior.sigma_prior is not None:
            shape, scale = posterior.sigma_prior
            loss = (errors - theta * state.mixing) ** 2 / (2 * tau_squared * state.mixing) + state.mixing
            given_rows = InverseGamma(shape + 1.5 * errors.size, scale + old.sigma * loss.sum())
            conditional = _scale_step.conditional(given_rows, posterior.beta_prior, position.beta)
            position = position._replace(
                sigma=_scale_step.move(sigma_key, conditional, jnp.asarray(old.sigma))
            )
            errors *= old.sigma / position.sigma

        mixing = _quantile.draw_mixing(mixing_key, errors, posterior.p, gig_method)
        position, info = _quantile.move_delta(
            delta_key, posterior, position, jnp.asarray(delta_step) * stretch
        )
        lower, upper = _quantile.error_bins(posterior, position)
        mean, sd = theta * mixing, jnp.sqrt(tau_squared * mixing)
        errors = mean + sd * truncated_normal.sample(error_key, (lower - mean) / sd, (upper - mean) / sd)
        return State(position, errors, mixing), info

    return Kernel(init, step)
