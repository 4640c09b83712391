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

from ordqr_jax.distributions._arrays import uniform_layers
from ordqr_jax.kernels._base import Kernel, matmul

__all__ = ["Info", "State", "kernel"]

LogDensities = Callable[[Float[Array, "block dimension"]], Float[Array, " block"]]


class State(NamedTuple):
    position: Float[Array, " dimension"]
    log_weight: Float[Array, ""]


class Info(NamedTuple):
    """The chain's positions through the block, and for each proposal: its fate, its `t` and its weight."""

    positions: Float[Array, "block dimension"]
    is_accepted: Bool[Array, " block"]
    standard: Float[Array, "block dimension"]
    log_weights: Float[Array, " block"]


def kernel(
    log_densities: LogDensities,
    mean: Float[Array, " dimension"],
    scale: Float[Array, "dimension dimension"],
    df: int = 10,
    heavy_share: Float[Array, ""] | float = 1.0,
    block: int = 256,
) -> Kernel:
    """A kernel whose step makes `block` moves, with proposals `mean + scale @ t`.

    The mean of `exp(Info.log_weights)`, times `|det scale|`, estimates the target's normalising constant.

    Args:
        log_densities: A function from rows of positions to their unnormalised log densities.
        mean, scale: The proposal's centre, and a square root of its scale matrix.
        df: The Student-t's degrees of freedom, an even number.
        heavy_share: The probability that `t` is Student-t. Otherwise it is standard normal.
        block: How many moves a step makes.

    >>> sampler = kernel(lambda rows: -(rows**2).sum(axis=1) / 2, jnp.zeros(2), jnp.eye(2), block=8)
    >>> state, info = jax.jit(lambda key: sampler.step(key, sampler.init(jnp.zeros(2))))(jax.random.key(0))
    >>> info.positions.shape
    (8, 2)
    """
    if df < 2 or df % 2:
        raise ValueError(f"df is {df}. Give an even number, 2 or more.")
    size = mean.size
    t_constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)

    def weigh(positions: Array, squares: Array) -> Array:
        log_proposal = jnp.logaddexp(
            jnp.log(heavy_share) + t_constant - (df + size) / 2 * jnp.log1p(squares / df),
            jnp.log1p(-heavy_share) - (squares + size * math.log(2 * math.pi)) / 2,
        )
        log_weights = log_densities(positions) - log_proposal
        return jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)

    def init(position: Array, rng_key: PRNGKeyArray | None = None) -> State:
        squares = (jnp.linalg.solve(scale, position - mean) ** 2).sum(keepdims=True)
        return State(position, weigh(position[None], squares)[0])

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        uniforms = uniform_layers(rng_key, 2 + size + df // 2, jnp.zeros(block, jnp.float32))
        normals = 2**0.5 * jax.lax.erf_inv(2 * uniforms[2 : 2 + size] - 1)
        # For an even df, a chi-square is a sum of exponentials, which needs no rejection loop.
        chi_square = -2 * _column_sums(jnp.log(uniforms[2 + size :]))
        standard = normals * jnp.where(uniforms[1] < heavy_share, jax.lax.rsqrt(chi_square / df), 1)
        proposals = mean + matmul(scale, standard.astype(mean.dtype)).T
        log_weights = weigh(proposals, _column_sums(standard**2))

        def move(current: tuple[Array, Array], proposal: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
            number, log_weight, threshold = proposal
            accept = threshold > current[1]
            current = jnp.where(accept, number, current[0]), jnp.where(accept, log_weight, current[1])
            return current, current[0]

        # Number 0 is the position that the chain came with.
        numbers = jnp.arange(1, block + 1, dtype=jnp.int32)
        moves = numbers, log_weights, log_weights - jnp.log(uniforms[0])
        (_, log_weight), held = jax.lax.scan(move, (jnp.int32(0), state.log_weight), moves)
        positions = jnp.concatenate([state.position[None], proposals]).at[held].get(mode="promise_in_bounds")
        return State(positions[-1], log_weight), Info(positions, held == numbers, standard.T, log_weights)

    return Kernel(init, step)


def _column_sums(values: Float[Array, "terms block"]) -> Float[Array, " block"]:
    # XLA does not vectorise what it has fused into a reduction, and it fuses nothing into a product.
    return matmul(jnp.ones(len(values), values.dtype), values)
