"""The correlations given the errors, with a tailored Student-t source for accept-reject Metropolis-Hastings.

The errors enter through their sum of outer products alone, so nothing here grows with the number of rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ordqr_jax.kernels import _linalg, _tailored, accept_reject
from ordqr_jax.kernels._base import Kernel, Normal, matmul
from ordqr_jax.kernels._correlation import Rho, Structure

_MAX_NEWTON_STEPS = 50
# In log density. The search stops about a quarter of an sd from the mode, or nearer.
_NEAR_MODE = 0.03
# The source is this many times as high as the target at the mode, as in the paper.
_COVER = 2.0


class Target(NamedTuple):
    structure: Structure
    prior: Normal
    n_rows: int
    scatter: Float[Array, "size size"]


class Source(NamedTuple):
    proposal: _tailored.Proposal
    log_constant: Float[Array, ""]


def log_density(target: Target, rho: Rho) -> Float[Array, ""]:
    """Unnormalised. It is NaN where the matrix is not positive definite."""
    root = jnp.linalg.cholesky(target.structure.matrix(rho))
    gap = rho - target.prior.mean
    squares = jnp.trace(cho_solve((root, True), target.scatter)) + matmul(
        gap, matmul(target.prior.precision, gap)
    )
    return -target.n_rows * jnp.log(jnp.diag(root)).sum() - squares / 2


def tailor(target: Target) -> Source:
    """The source at the mode, which a damped Newton search finds from the errors' own correlations."""
    structure, prior, n, scatter = target
    basis = jnp.asarray(structure.basis, scatter.dtype)

    def newton(search: tuple) -> tuple:
        steps, rho = search[0], search[1].centre
        inverse = _linalg.inverse(structure.matrix(rho))
        relative, spread = matmul(inverse, basis), matmul(inverse, scatter)
        products = matmul(relative[:, None], relative)
        gradient = (relative * (spread.T - n * jnp.eye(len(spread), dtype=rho.dtype))).sum((1, 2)) / 2
        gradient -= matmul(prior.precision, rho - prior.mean)
        expected = jnp.trace(products, axis1=2, axis2=3)
        observed = (products * spread.T).sum((2, 3)) - n / 2 * expected
        # The observed information can be indefinite far from the mode; the expected one cannot.
        roots = _linalg.cholesky(jnp.stack([observed, n / 2 * expected]) + prior.precision)
        root = jnp.where(jnp.isfinite(roots[0]).all(), roots[0], roots[1])
        change = cho_solve((root, True), gradient)
        # A change shorter than 1 in this norm keeps the matrix positive definite.
        length = jnp.sqrt(jnp.abs(matmul(change, matmul(expected, change))))
        moved = _tailored.Proposal(rho + change / jnp.maximum(1, 2 * length), root)
        return steps + 1, moved, matmul(change, gradient) / 2

    def unfinished(search: tuple) -> Array:
        return (search[0] < _MAX_NEWTON_STEPS) & (search[2] > _NEAR_MODE)

    sds = jnp.sqrt(jnp.diag(scatter))
    start = structure.average(scatter / jnp.outer(sds, sds))
    start = jnp.where(jnp.isfinite(log_density(target, start)) & (n > 2 * structure.size), start, 0)
    search = 0, _tailored.Proposal(start, prior.precision), jnp.array(jnp.inf, start.dtype)
    centre, root, _ = jax.lax.while_loop(unfinished, newton, search)[1]
    # The paper widens the scale matrix by 1.5, which beyond its three correlations wastes most draws.
    proposal = _tailored.Proposal(centre, root * float(np.sqrt(1 / min(1.5, 1 + 1.5 / len(centre)))))
    at_mode = log_density(target, centre) - _tailored.log_proposal(proposal, centre)
    return Source(proposal, at_mode + float(np.log(_COVER)))


def kernel(target: Target, source: Source) -> Kernel:
    return accept_reject.kernel(
        lambda rho: log_density(target, rho),
        lambda key: _tailored.propose(key, source.proposal),
        lambda rho: _tailored.log_proposal(source.proposal, rho),
        source.log_constant,
    )


def log_passage(target: Target, source: Source, current: Rho, drawn: Rho) -> Float[Array, ""]:
    """The log probability that a draw from the source passes, and that the chain then moves to it."""
    old, new = (
        log_density(target, rho) - _tailored.log_proposal(source.proposal, rho) - source.log_constant
        for rho in (current, drawn)
    )
    value = jnp.minimum(new, 0) + accept_reject._log_move_probability(old, new)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)
