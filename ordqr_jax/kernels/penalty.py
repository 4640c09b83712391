"""Shrinkage priors whose strength `lambda` is itself unknown.

Each coefficient has density proportional to `lambda ** (1 / q) * exp(-lambda * |beta| ** q)`, where q is 1
for the lasso and 1/2 for the L1/2 penalty, and `lambda` has a gamma prior. Both are scale mixtures of
normals, so a kernel can draw each coefficient's precision and then treat the prior as normal.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ordqr_jax.distributions import gig

__all__ = ["LHalf", "Lasso", "log_density", "sample_lambda", "sample_precisions"]


class Lasso(NamedTuple):
    """The lasso, by the shape and rate of the gamma prior on `lambda`."""

    shape: ArrayLike = 0.5
    rate: ArrayLike = 0.5


class LHalf(NamedTuple):
    """The L1/2 penalty, by the shape and rate of the gamma prior on `lambda`."""

    shape: ArrayLike = 0.5
    rate: ArrayLike = 0.5


Penalty = Lasso | LHalf


def log_density(beta: Float[Array, " size"], penalty: Penalty, where: ArrayLike = True) -> Float[Array, ""]:
    """The normalised log prior of the penalised coefficients, with `lambda` integrated out.

    Args:
        beta: The coefficients.
        penalty: `Lasso` or `LHalf`.
        where: Which coefficients are penalised.

    >>> round(float(jnp.exp(jax.jit(log_density)(jnp.ones(1), Lasso(shape=1.0, rate=1.0)))), 3)
    0.125
    """
    count, shape, rate = _lambda_given(beta, penalty, where)
    prior_shape, prior_rate = (jnp.asarray(value, beta.dtype) for value in penalty)
    constant = prior_shape * jnp.log(prior_rate) - gammaln(prior_shape) + gammaln(shape)
    return constant - count * math.log(4 if isinstance(penalty, LHalf) else 2) - shape * jnp.log(rate)


def sample_lambda(
    key: Array, beta: Float[Array, " size"], penalty: Penalty, where: ArrayLike = True
) -> Array:
    """A draw of `lambda ~ Gamma(shape + count / q, rate + sum(|beta| ** q))`.

    Args:
        key: A JAX random key.
        beta: The coefficients.
        penalty: `Lasso` or `LHalf`.
        where: Which coefficients are penalised.

    >>> jax.eval_shape(sample_lambda, jax.random.key(0), jnp.ones(3), Lasso()).shape
    ()
    """
    _, shape, rate = _lambda_given(beta, penalty, where)
    return gig.sample(key, shape, 0.0, 2 * rate)


def sample_precisions(
    key: Array, beta: Float[Array, " size"], lambda_: Float[Array, ""], penalty: Penalty
) -> Float[Array, " size"]:
    """A draw of the normal mixture's precisions, one for each coefficient.

    Args:
        key: A JAX random key.
        beta: The coefficients.
        lambda_: The penalty's strength.
        penalty: `Lasso` or `LHalf`.

    >>> jax.eval_shape(sample_precisions, jax.random.key(0), jnp.ones(3), 2.0, LHalf()).shape
    (3,)
    """
    rate_key, variance_key = jax.random.split(key)
    rate = lambda_
    if isinstance(penalty, LHalf):
        # exp(-lambda sqrt|beta|) mixes Laplace kernels exp(-rate |beta|) over a Levy distribution.
        rate = lambda_**2 / gig.sample_half(rate_key, 2 * jnp.abs(beta) * lambda_**2, 0.5)
    return rate**2 / gig.sample_half(variance_key, (rate * beta) ** 2, 1.0)


def _lambda_given(beta: Array, penalty: Penalty, where: ArrayLike) -> tuple[Array, Array, Array]:
    """How many coefficients are penalised, and the shape and rate of the gamma conditional of `lambda`."""
    shape, rate = (jnp.asarray(value, beta.dtype) for value in penalty)
    where = jnp.broadcast_to(where, beta.shape)
    count, sizes = where.sum(dtype=beta.dtype), jnp.abs(jnp.where(where, beta, 0))
    if isinstance(penalty, LHalf):
        return count, shape + 2 * count, rate + jnp.sqrt(sizes).sum()
    return count, shape + count, rate + sizes.sum()
