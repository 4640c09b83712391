"""The probit model's posterior ordinate, as in section 4 of Jeliazkov, Graves and Kutzbach (2008).

The density at the posterior mean is a product over delta, beta and sigma. Each factor is an average over a
run that holds the earlier ones at their means: by Chib and Jeliazkov (2001) for delta, else by Chib (1995).
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._models.chib import log_mean, log_ratio
from ordqr_jax._models.prior import log_inverse_gamma_density
from ordqr_jax.kernels import _tailored
from ordqr_jax.kernels._base import InverseGamma, matmul
from ordqr_jax.kernels._cutpoints import Anchor
from ordqr_jax.kernels._probit import Conditionals, ProbitPosterior, draw_errors
from ordqr_jax.kernels._quantile import Position, move_beta

# Given z, beta is tighter than its posterior, so the variance of its averaged density grows exponentially
# with its size, and a standard error soon misses most of it. So it is taken this many coefficients at a time.
_BLOCK = 3
_CHAINS = 4
# A reduced run is as long as the main run, within these limits for each chain.
_SHORTEST, _LONGEST = 1000, 25_000
_WARMUP_SHARE = 0.1


def log_ordinate(
    posterior: ProbitPosterior, anchor: Anchor, draws: Position, seed: int
) -> tuple[float, float]:
    """The log posterior density at the mean of `draws` (chains, draws, ...), and its standard error."""
    centre = Position._make(np.mean(part, axis=(0, 1)) for part in draws)
    chains, kept, size = np.shape(draws.beta)
    length = int(np.clip(chains * kept // _CHAINS, _SHORTEST, _LONGEST))
    key = jax.random.key(seed, impl="philox4x32")

    def reduced_run(n_moving: int) -> tuple[Position, Array, InverseGamma | None]:
        keys = jax.random.split(jax.random.fold_in(key, n_moving), _CHAINS)
        return _reduced_run(keys, posterior, anchor, centre, n_moving, length)

    stride = math.ceil(chains * kept / (_CHAINS * _LONGEST))
    visited = jax.tree.map(lambda part: part[:, ::stride], draws)
    factors = []
    for end in range(size, 0, -_BLOCK):
        positions, densities, _ = reduced_run(end)
        block = np.asarray(densities, float)[..., max(end - _BLOCK, 0) : end].sum(axis=-1)
        departures = []
        if end == size and centre.delta.size:
            factors.append(log_mean(np.asarray(_log_flow(None, posterior, anchor, visited, centre.delta))))
            propose_key = jax.random.fold_in(key, size + 1)
            departures.append(np.asarray(_log_flow(propose_key, posterior, anchor, positions, centre.delta)))
        factors.append(log_ratio([block], departures))
    if posterior.variance_prior is not None:
        variance = jax.tree.map(lambda part: part.astype(float), reduced_run(0)[2])
        density = log_inverse_gamma_density(2 * jnp.log(centre.sigma), variance) + jnp.log(2 / centre.sigma)
        factors.append(log_mean(np.asarray(density)))
    estimates, errors = zip(*factors, strict=True)
    return sum(estimates), math.hypot(*errors)


@partial(jax.jit, static_argnames="anchor")
def _log_flow(
    key: PRNGKeyArray | None, posterior: ProbitPosterior, anchor: Anchor, positions: Position, centre: Array
) -> Float[Array, "chains draws"]:
    """At each position, the log density of a step to `centre`; with a key, the log chance of leaving it."""
    given = Conditionals(posterior, anchor)
    centre = centre.astype(given.dtype)

    def flow(inputs: tuple[Array, Position]) -> Array:
        number, position = inputs[0], given.init(inputs[1]).position
        target = given.delta(position)
        proposal = _tailored.tailor(target, centre, newton_steps=1)
        if key is None:
            accepted = _tailored.log_acceptance(target, proposal, position.delta, centre)
            return accepted + _tailored.log_proposal(proposal, centre)
        proposed = _tailored.propose(jax.random.fold_in(key, number), proposal)
        return _tailored.log_acceptance(target, proposal, centre, proposed)

    shape = positions.beta.shape[:2]
    flat = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), positions)
    return jax.lax.map(flow, (jnp.arange(math.prod(shape)), flat)).reshape(shape)


@partial(jax.jit, static_argnames=("anchor", "length"))
def _reduced_run(
    keys: PRNGKeyArray,
    posterior: ProbitPosterior,
    anchor: Anchor,
    centre: Position,
    n_moving: int,
    length: int,
) -> tuple[Position, Float[Array, "chains draws columns"], InverseGamma | None]:
    """Chains from `centre` in which only sigma and the first `n_moving` coefficients move.

    For each sweep: the position, each coefficient's log density at `centre` given z and the later
    coefficients, and the conditional distribution of the variance if it is free.
    """
    given = Conditionals(posterior, anchor)
    centre = given.init(centre).position
    moving = jnp.arange(centre.beta.size) < n_moving

    def sweep(position: Position, key: PRNGKeyArray) -> tuple[Position, tuple]:
        error_key, sigma_key, beta_key = jax.random.split(key, 3)
        errors = draw_errors(error_key, *_tailored.bins(given.delta(position), position.delta))
        variance = None if anchor == "first" else given.variance(position, errors)
        position, errors = given.move_sigma(sigma_key, position, errors)
        conditional = given.beta(position, errors)
        # The factor is triangular, so this noise leads to the centre in any number of last coefficients.
        to_centre = matmul(centre.beta - position.beta, conditional.factor) - conditional.shift
        noise = jnp.where(moving, jax.random.normal(beta_key, moving.shape, given.dtype), to_centre)
        beta = jnp.where(moving, move_beta(position, conditional, noise).beta, centre.beta)
        position = position._replace(beta=beta)
        return position, (position, norm.logpdf(to_centre) + jnp.log(jnp.diag(conditional.factor)), variance)

    def chain(key: PRNGKeyArray) -> tuple:
        sweeps = jax.lax.scan(sweep, centre, jax.random.split(key, length + int(_WARMUP_SHARE * length)))[1]
        return jax.tree.map(lambda series: series[-length:], sweeps)

    return jax.lax.map(chain, keys)
