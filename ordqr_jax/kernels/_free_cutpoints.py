"""The prior and the two Gibbs steps of cut-points of which none is fixed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax.distributions import truncated_normal
from ordqr_jax.distributions._arrays import open_uniform


class CutpointPrior(NamedTuple):
    """The masses that N(0, sd ** 2) puts between the cut-points have a symmetric Dirichlet prior.

    By default its concentration is 1, which makes them order statistics of that normal (Sha and Dechi 2019).
    """

    sd: ArrayLike
    concentration: ArrayLike | None = None


def edges(cutpoints: Float[Array, " cutpoints"]) -> tuple[Array, Array]:
    """The lower and the upper edge of each level."""
    infinity = jnp.full(1, jnp.inf, cutpoints.dtype)
    return jnp.concatenate([-infinity, cutpoints]), jnp.concatenate([cutpoints, infinity])


def log_prior(cutpoints: Float[Array, " cutpoints"], prior: CutpointPrior) -> Float[Array, ""]:
    """The log density, up to a constant."""
    return log_dirichlet_factors(cutpoints, prior).sum() - jnp.sum((cutpoints / prior.sd) ** 2) / 2


def log_dirichlet_factors(cutpoints: Float[Array, " cutpoints"], prior: CutpointPrior) -> Array:
    """What each level adds to the log prior when the concentration is not 1."""
    if prior.concentration is None:
        return jnp.zeros(len(cutpoints) + 1, cutpoints.dtype)
    return (prior.concentration - 1) * truncated_normal.log_bin_probability(*edges(cutpoints / prior.sd))


def uniform_step(
    key: Array, cutpoints: Array, z: Float[Array, " rows"], y: Int[Array, " rows"], prior: CutpointPrior
) -> tuple[Array, Array]:
    """Each cut-point from its prior, between the largest z below it and the smallest z above it."""
    member = _membership(y, cutpoints)
    floor = jnp.where(member, z, -jnp.inf).max(1)[:-1]
    ceiling = jnp.where(member, z, jnp.inf).min(1)[1:]

    def propose(key: Array, current: Array) -> tuple[Array, Array]:
        # Where a level is empty, the next cut-point is the bound.
        lower, upper = edges(current)
        lower, upper = jnp.maximum(lower[:-1], floor), jnp.minimum(upper[1:], ceiling)
        draw = prior.sd * truncated_normal.sample(key, lower / prior.sd, upper / prior.sd)
        return jnp.clip(draw, lower, upper), jnp.zeros_like(current)

    return _alternate(key, cutpoints, propose, lambda values: log_dirichlet_factors(values, prior))


def collapsed_step(
    key: Array,
    cutpoints: Array,
    mean: Float[Array, " rows"],
    sd: Float[Array, " rows"],
    y: Int[Array, " rows"],
    prior: CutpointPrior,
) -> tuple[Array, Array]:
    """A random walk for each cut-point, with z ~ N(mean, sd ** 2) integrated out (Cowles 1996)."""
    member = _membership(y, cutpoints)
    counts = member.sum(1).astype(sd.dtype)
    typical_step = 3 * sd.mean() / jnp.sqrt(1 + counts[:-1] + counts[1:])

    def by_level(values: Array) -> Array:
        lower, upper = edges(values)
        rows = truncated_normal.log_bin_probability((lower[y] - mean) / sd, (upper[y] - mean) / sd)
        return jnp.where(member, rows, 0).sum(1) + log_dirichlet_factors(values, prior)

    def propose(key: Array, current: Array) -> tuple[Array, Array]:
        # Steps of many sizes need no tuning.
        size, direction = jax.random.normal(key, (2, *current.shape), current.dtype)
        proposal = current + typical_step * jnp.exp(size) * direction
        return proposal, (current**2 - proposal**2) / (2 * prior.sd**2)

    return _alternate(key, cutpoints, propose, by_level)


def _membership(y: Array, cutpoints: Array) -> Bool[Array, "levels rows"]:
    return jnp.arange(len(cutpoints) + 1)[:, None] == y


def _alternate(
    key: Array,
    cutpoints: Array,
    propose: Callable[[Array, Array], tuple[Array, Array]],
    by_level: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Metropolis steps for the even cut-points, then the odd ones, and the share that was accepted.

    Cut-points of one parity border no level in common, so each is accepted on its own. `by_level` gives
    each level's term of the log target, and `propose` a proposal with the rest of its log ratio.
    """

    def half(carry: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (current, terms), (key, parity) = carry, turn
        proposal_key, accept_key = jax.random.split(key)
        proposal, log_ratio = propose(proposal_key, current)
        lower, upper = edges(current)
        moving = (jnp.arange(len(current)) % 2 == parity) & (lower[:-1] < proposal) & (proposal < upper[1:])
        new_terms = by_level(jnp.where(moving, proposal, current))
        log_ratio += (new_terms - terms)[:-1] + (new_terms - terms)[1:]
        accepted = moving & (jnp.log(open_uniform(accept_key, current.shape, current.dtype)) < log_ratio)
        touched = jnp.pad(accepted, (1, 0)) | jnp.pad(accepted, (0, 1))
        return (jnp.where(accepted, proposal, current), jnp.where(touched, new_terms, terms)), accepted

    turns = jax.random.split(key), jnp.arange(2)
    (cutpoints, _), accepted = jax.lax.scan(half, (cutpoints, by_level(cutpoints)), turns)
    return cutpoints, accepted.any(0).mean(dtype=cutpoints.dtype)
