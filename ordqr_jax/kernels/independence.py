"""Independence Metropolis-Hastings from a multivariate Student-t, a block of draws at a time.

Proposals do not depend on the chain, so a whole block is scored at once. With w = target / proposal, the
chain then moves from x to x' with probability min(1, w(x') / w(x)), which is a scan over scalars.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ordqr_jax.kernels._base import Kernel, matmul

__all__ = ["Info", "State", "kernel"]

LogDensities = Callable[[Float[Array, "block dimension"]], Float[Array, " block"]]


class State(NamedTuple):
    position: Float[Array, " dimension"]
    log_weight: Float[Array, ""]


class Info(NamedTuple):
    """The chain's positions through the block, which proposals it took, and their importance weights."""

    positions: Float[Array, "block dimension"]
    is_accepted: Bool[Array, " block"]
    log_weights: Float[Array, " block"]


def _log_student_t(standard: Float[Array, "block dimension"], df: int) -> Float[Array, " block"]:
    size = standard.shape[-1]
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
    return constant - (df + size) / 2 * jnp.log1p((standard**2).sum(axis=-1) / df)


def _log_weights(log_densities: Array, standard: Array, df: int) -> Array:
    log_weights = log_densities - _log_student_t(standard, df)
    return jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)


def _propose(
    key: PRNGKeyArray, log_densities: LogDensities, mean: Array, scale: Array, df: int, block: int
) -> tuple[Float[Array, "block dimension"], Float[Array, "block dimension"], Float[Array, " block"]]:
    """Standard Student-t draws, the positions that they map to, and their log weights."""
    # For an even df, a chi-square is a sum of exponentials, which needs no rejection loop.
    uniforms = jax.random.uniform(key, (block, mean.size + df // 2), jnp.float32) + 2.0**-24
    normals = 2**0.5 * jax.lax.erf_inv(2 * uniforms[:, : mean.size] - 1)
    chi_square = -2 * jnp.log(uniforms[:, mean.size :]).sum(axis=1, keepdims=True)
    standard = (normals * jax.lax.rsqrt(chi_square / df)).astype(mean.dtype)
    positions = mean + matmul(standard, scale.T)
    return standard, positions, _log_weights(log_densities(positions), standard, df)


def kernel(
    log_densities: LogDensities,
    mean: Float[Array, " dimension"],
    scale: Float[Array, "dimension dimension"],
    df: int = 10,
    block: int = 256,
) -> Kernel:
    """A kernel whose step makes `block` moves, with proposals `mean + scale @ t`.

    `log_densities` maps rows of positions to the target's unnormalised log density. `df` must be even.
    The mean of `exp(Info.log_weights)`, times `|det scale|`, estimates the target's normalising constant.
    """
    if df < 2 or df % 2:
        raise ValueError(f"df is {df}. Give an even number, 2 or more.")

    def init(position: Array, rng_key: PRNGKeyArray | None = None) -> State:
        standard = jnp.linalg.solve(scale, position - mean)
        return State(position, _log_weights(log_densities(position[None]), standard[None], df)[0])

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        proposal_key, accept_key = jax.random.split(rng_key)
        _, proposals, log_weights = _propose(proposal_key, log_densities, mean, scale, df, block)
        thresholds = log_weights + jax.random.exponential(accept_key, (block,), jnp.float32)

        def move(current: tuple[Array, Array], proposal: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
            number, log_weight, threshold = proposal
            accept = threshold > current[1]
            current = jnp.where(accept, number, current[0]), jnp.where(accept, log_weight, current[1])
            return current, current[0]

        # Number 0 is the position that the chain came with.
        numbers = jnp.arange(1, block + 1, dtype=jnp.int32)
        start = jnp.int32(0), state.log_weight
        (_, log_weight), held = jax.lax.scan(move, start, (numbers, log_weights, thresholds))
        positions = jnp.concatenate([state.position[None], proposals])[held]
        return State(positions[-1], log_weight), Info(positions, held == numbers, log_weights)

    return Kernel(init, step)
