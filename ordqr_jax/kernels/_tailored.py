"""The tailored Metropolis step on `delta`, for a normal latent variable (Albert and Chib 2001).

The proposal is a Student-t at the mode of `delta` given each row's mean and sd, shaped by the curvature
there. A fixed number of Newton steps stand in for a full search. They never start from the current `delta`,
so the step is exact however far from the mode they stop; only its acceptance rate depends on that.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax._numerics.cutpoints import Anchor, to_cutpoints, to_delta
from ordqr_jax.distributions import truncated_normal
from ordqr_jax.distributions._arrays import FAR
from ordqr_jax.distributions._normal_tail import PEAK_DENSITY
from ordqr_jax.kernels._base import Normal, matmul
from ordqr_jax.kernels._linalg import cholesky, solve_lower, solve_lower_transposed
from ordqr_jax.kernels._padding import padded_cutpoints
from ordqr_jax.kernels._quantile import Info

DEGREES_OF_FREEDOM = 10

Rows = Float[Array, " rows"]
Delta = Float[Array, " free"]


class Target(NamedTuple):
    """What `delta` is conditioned on, all in one dtype. The prior's size sets the number of levels."""

    y: Int[Array, " rows"]  # -1 where the outcome is missing
    mean: Rows
    sd: Float[ArrayLike, "#rows"]
    prior: Normal
    anchor: Anchor = "first"
    fixed: Float[Array, " 2"] | None = None
    # Which entries of `delta` are not padding. In the padding, `delta` is 0 and its prior is standard normal.
    used: Bool[Array, " free"] | None = None


class Proposal(NamedTuple):
    """A Student-t, by its centre and the lower Cholesky factor of its inverse scale matrix."""

    centre: Delta
    factor: Float[Array, "free free"]
    used: Bool[Array, " free"] | None = None


def bins(target: Target, delta: Delta) -> tuple[Rows, Rows]:
    """The interval of each row's standardised error. For a row that is not observed, it is the whole line."""
    lower, upper = jnp.full_like(target.mean, -FAR), jnp.full_like(target.mean, FAR)
    # A chain of selections vectorises, and a gather does not.
    for j, cutpoint in enumerate(_cutpoints(target, delta)):
        lower = jnp.where(target.y == j + 1, cutpoint, lower)
        upper = jnp.where(target.y == j, cutpoint, upper)
    inverse_sd = 1 / target.sd
    return (lower - target.mean) * inverse_sd, (upper - target.mean) * inverse_sd


def tailor(target: Target, start: Delta | None = None, newton_steps: int = 3) -> Proposal:
    """The proposal. `start` must not depend on the current `delta`; by default it matches the frequencies.

    Each Newton step is one pass over the rows. From the joint posterior mode, one or two are enough.
    """
    prior = target.prior
    if not prior.mean.size:
        return Proposal(*prior)
    n_levels = _cutpoints(target, prior.mean).size + 1
    indicators = (target.y == jnp.arange(n_levels)[:, None]).astype(target.mean.dtype)

    def newton(_: Array, proposal: Proposal) -> Proposal:
        gradient, curvature = _derivatives(target, indicators, proposal.centre)
        factor = cholesky(curvature + prior.precision)
        gradient += matmul(prior.precision, prior.mean - proposal.centre)
        moved = Proposal(
            proposal.centre + solve_lower_transposed(factor, solve_lower(factor, gradient)), factor
        )
        # A failed factorisation or an overflow shows in the centre.
        usable = jnp.all(jnp.isfinite(moved.centre))
        return jax.tree.map(lambda new, old: jnp.where(usable, new, old), moved, proposal)

    start = _matching_frequencies(target, indicators) if start is None else start.astype(prior.mean.dtype)
    first = Proposal(start, jnp.eye(start.size, dtype=start.dtype))
    return jax.lax.fori_loop(0, newton_steps, newton, first)._replace(used=target.used)


def propose(key: Array, proposal: Proposal) -> Delta:
    """One draw from the proposal."""
    size = proposal.centre.size
    noise = jax.random.normal(key, (size + DEGREES_OF_FREEDOM,), proposal.centre.dtype)
    if proposal.used is None:
        student = noise[:size] / jnp.sqrt(jnp.mean(noise[size:] ** 2))
    else:
        rest = jax.lax.dynamic_slice_in_dim(noise, proposal.used.sum(), DEGREES_OF_FREEDOM)
        student = proposal.used * noise[:size] / jnp.sqrt(jnp.mean(rest**2))
    return proposal.centre + solve_lower_transposed(proposal.factor, student)


def log_proposal(proposal: Proposal, delta: Delta) -> Float[Array, ""]:
    """The proposal's normalised log density."""
    df, size = DEGREES_OF_FREEDOM, delta.size if proposal.used is None else proposal.used.sum()
    log_gammas = np.array([math.lgamma((df + n) / 2) - math.lgamma(df / 2) for n in range(delta.size + 1)])
    log_gamma, size = jnp.asarray(log_gammas, delta.dtype)[size], jnp.asarray(size, delta.dtype)
    constant = log_gamma - size / 2 * math.log(df * math.pi)
    distance = jnp.sum(matmul(delta - proposal.centre, proposal.factor) ** 2)
    return constant + jnp.log(jnp.diag(proposal.factor)).sum() - (df + size) / 2 * jnp.log1p(distance / df)


def log_acceptance(target: Target, proposal: Proposal, current: Delta, proposed: Delta) -> Float[Array, ""]:
    """The log probability that a move from `current` to `proposed` is accepted."""

    def terms(delta: Delta) -> tuple[Rows, Array]:
        offset = delta - target.prior.mean
        log_prior = -jnp.sum(offset[:, None] * target.prior.precision * offset) / 2
        log_rows = truncated_normal.log_bin_probability(*bins(target, delta))
        return log_rows, log_prior - log_proposal(proposal, delta)

    (old_rows, old_rest), (new_rows, new_rest) = terms(current), terms(proposed)
    # Subtracting before summing keeps the sum small, and so precise in float32.
    log_ratio = jnp.sum(new_rows - old_rows) + new_rest - old_rest
    return jnp.where(jnp.isnan(log_ratio), -jnp.inf, jnp.minimum(log_ratio, 0))


def log_arrival(target: Target, proposal: Proposal, current: Delta, destination: Delta) -> Float[Array, ""]:
    """The log density of a step from `current` to `destination`, as Chib's method needs."""
    return log_acceptance(target, proposal, current, destination) + log_proposal(proposal, destination)


def step(key: Array, target: Target, proposal: Proposal, delta: Delta) -> tuple[Delta, Info]:
    """One Metropolis step. The latent variables are integrated out, so draw them afresh after it."""
    if not delta.size:
        return delta, Info(jnp.ones((), delta.dtype), jnp.array(True))
    propose_key, accept_key = jax.random.split(key)
    proposed = propose(propose_key, proposal)
    rate = jnp.exp(log_acceptance(target, proposal, delta, proposed))
    accepted = jax.random.uniform(accept_key, dtype=rate.dtype) < rate
    return jnp.where(accepted, proposed, delta), Info(rate, accepted)


def _cutpoints(target: Target, delta: Delta) -> Array:
    if target.used is None:
        return to_cutpoints(delta, target.anchor, target.fixed)
    return padded_cutpoints(delta, target.used, target.anchor, target.fixed)


def _matching_frequencies(target: Target, indicators: Float[Array, "levels rows"]) -> Delta:
    """The gaps that give the levels' frequencies if the latent variable is normal over all the rows."""
    n_padding = 0 if target.used is None else jnp.sum(~target.used)
    is_level = jnp.arange(len(indicators)) < len(indicators) - n_padding
    counts = jnp.where(is_level, indicators.sum(axis=1) + 0.5, 0)
    # The top level is left out, so that the padding repeats the last cut-point.
    shares = jnp.cumsum(jnp.where(is_level[1:], counts[:-1], 0)) / counts.sum()
    spread = jnp.sqrt(jnp.var(target.mean) + jnp.mean(jnp.asarray(target.sd, target.mean.dtype) ** 2))
    delta = to_delta(spread * jax.scipy.special.ndtri(shares), target.anchor)
    return delta if target.used is None else jnp.where(target.used, delta, 0)


def _derivatives(
    target: Target, indicators: Float[Array, "levels rows"], delta: Delta
) -> tuple[Delta, Array]:
    """The log likelihood's gradient, and a negative Hessian that is never indefinite."""
    lower, upper = bins(target, delta)
    log_mass = truncated_normal.log_bin_probability(lower, upper)
    # The density at each edge over the bin's mass, in the cut-points' units.
    low, high = (PEAK_DENSITY * jnp.exp(-(edge**2) / 2 - log_mass) / target.sd for edge in (lower, upper))
    terms = low, high, low * (low - lower / target.sd), high * (high + upper / target.sd), low * high
    low, high, low_bend, high_bend, cross = (matmul(indicators, term) for term in terms)
    # A cut-point is the upper edge of one level and the lower edge of the next.
    coupling = jnp.diag(cross[1:-1], 1)
    in_cutpoints = jnp.diag(high_bend[:-1] + low_bend[1:]) - coupling - coupling.T
    jacobian = jax.jacfwd(lambda delta: _cutpoints(target, delta))(delta)
    gradient = matmul(high[:-1] - low[1:], jacobian)
    # For log gaps, the map's own curvature is minus the gradient. It is kept where it is positive.
    return gradient, matmul(jacobian.T, matmul(in_cutpoints, jacobian)) + jnp.diag(jnp.maximum(-gradient, 0))
