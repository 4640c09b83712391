"""The quantile model's marginal likelihood, by Chib (1995) and, for delta, Chib and Jeliazkov (2001).

The posterior density at the posterior mean is a product over delta, beta and sigma. Each factor is an
average over a run that holds the earlier ones at their means.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import stats

from ordqr_jax._models.chib import Series, log_mean, log_ratio
from ordqr_jax.kernels import _quantile
from ordqr_jax.kernels._base import matmul
from ordqr_jax.kernels._quantile import Position, QuantilePosterior

# Given the latent variables, beta is far tighter than its posterior, and the variance of its averaged
# density grows exponentially with its size. So it is taken this many coefficients at a time.
_BLOCK = 2
_CHAINS = 4
# A reduced run is as long as the main run, within these limits for each chain.
_SHORTEST, _LONGEST = 1000, 25_000
_WARMUP_SHARE = 0.1


def log_marginal_likelihood(
    posterior: QuantilePosterior, draws: Position, log_joint: float, seed: int
) -> tuple[float, float]:
    """The estimate and its standard error. `log_joint` is the likelihood times the prior, at the mean."""
    posterior = _quantile.checked(posterior, "transform")
    centre = _quantile.cast_position(posterior, Position._make(np.mean(part, axis=(0, 1)) for part in draws))
    chains, kept, size = draws.beta.shape
    length = int(np.clip(chains * kept // _CHAINS, _SHORTEST, _LONGEST))
    key = jax.random.key(seed, impl="philox4x32")

    def reduced_run(n_moving: int) -> tuple[Position, Series, Series]:
        keys = jax.random.split(jax.random.fold_in(key, n_moving), _CHAINS)
        positions, densities, scales = _reduced_run(keys, posterior, centre, n_moving, length)
        block = np.asarray(densities, float)[..., max(n_moving - _BLOCK, 0) : n_moving].sum(axis=-1)
        return positions, block, np.asarray(scales, float)

    # One estimate and error for each run, as the runs are independent.
    positions, first_block, _ = reduced_run(size)
    if centre.delta.size:
        covariance = np.atleast_2d(np.cov(draws.delta.reshape(-1, centre.delta.size).T))
        if np.linalg.matrix_rank(covariance) < centre.delta.size:
            return math.nan, math.nan
        # The identity holds for any random walk, and this one is as wide as delta's posterior.
        proposal = stats.multivariate_normal(
            np.asarray(centre.delta), covariance, seed=np.random.default_rng(seed)
        )
        visited = jax.tree.map(lambda part: part[:, :: math.ceil(chains * kept / _CHAINS / _LONGEST)], draws)
        arrivals = _log_acceptance(posterior, visited, np.broadcast_to(centre.delta, visited.delta.shape))
        departures = _log_acceptance(
            posterior, positions, proposal.rvs(_CHAINS * length).reshape(_CHAINS, length, -1)
        )
        factors = [
            log_mean(arrivals + proposal.logpdf(visited.delta).reshape(arrivals.shape)),
            log_ratio([first_block], [departures]),
        ]
    else:
        factors = [log_mean(first_block)]
    factors += [log_mean(reduced_run(n_moving)[1]) for n_moving in range(size - _BLOCK, 0, -_BLOCK)]
    if posterior.sigma_prior is not None:
        shape = float(posterior.sigma_prior.shape) + len(posterior.y)
        factors.append(
            log_mean(stats.invgamma.logpdf(np.asarray(centre.sigma, float), shape, scale=reduced_run(0)[2]))
        )
    estimates, errors = zip(*factors, strict=True)
    return log_joint - sum(estimates), math.hypot(*errors)


@jax.jit
def _log_acceptance(posterior: QuantilePosterior, positions: Position, deltas: Array) -> Array:
    """For each chain and draw, the log probability that a symmetric proposal of that delta is accepted."""

    def one(position: Position, delta: Array) -> Array:
        position = _quantile.cast_position(posterior, position)
        return jnp.minimum(_quantile.delta_log_ratio(posterior, position, delta.astype(posterior.x.dtype)), 0)

    flat = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), (positions, deltas))
    return jax.lax.map(lambda pair: one(*pair), flat).reshape(deltas.shape[:2])


@partial(jax.jit, static_argnames="length")
def _reduced_run(
    keys: PRNGKeyArray, posterior: QuantilePosterior, centre: Position, n_moving: int, length: int
) -> tuple[Position, Float[Array, "chains draws columns"], Float[Array, "chains draws"]]:
    """Chains from `centre` in which only sigma and the first `n_moving` coefficients move.

    For each sweep: the position, each coefficient's log density at `centre` given the latent variables
    and the later coefficients, and the scale of sigma's inverse gamma conditional.
    """

    gram = _quantile.weighted_gram(posterior.x)

    def sweep(position: Position, key: PRNGKeyArray) -> tuple[Position, tuple]:
        augment_key, beta_key = jax.random.split(key)
        position, errors, mixing = _quantile.augment(augment_key, posterior, position, "transform")
        scale = (
            _quantile.sigma_conditional(posterior, position, errors).scale if posterior.sigma_prior else 0.0
        )
        conditional = _quantile.beta_conditional(posterior, gram, position, errors, mixing)
        # The factor is triangular, so this noise leads to the centre in any number of last coefficients.
        to_centre = matmul(conditional.factor.T, centre.beta - position.beta) - conditional.shift
        moving = jnp.arange(len(to_centre)) < n_moving
        noise = jnp.where(moving, jax.random.normal(beta_key, to_centre.shape, to_centre.dtype), to_centre)
        position = _quantile.move_beta(position, conditional, noise)
        position = position._replace(beta=jnp.where(moving, position.beta, centre.beta))
        return position, (position, norm.logpdf(to_centre) + jnp.log(jnp.diag(conditional.factor)), scale)

    def chain(key: PRNGKeyArray) -> tuple:
        sweeps = jax.lax.scan(sweep, centre, jax.random.split(key, length + int(_WARMUP_SHARE * length)))[1]
        return jax.tree.map(lambda series: series[-length:], sweeps)

    return jax.vmap(chain)(keys)
