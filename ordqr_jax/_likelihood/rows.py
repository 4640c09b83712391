"""The likelihood of one ordered outcome, laid out for speed.

Unweighted rows form groups of four of one level, which share their bin's edges and one logarithm. A row
left over fills a group by itself, at a quarter of the weight. Groups form tiles small enough that a tile
times a block of parameter vectors stays in the cache. Sums across tiles are in float64.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax.kernels._base import matmul

GROUP = 4
ROWS_IN_TILE = 256


class Rows(NamedTuple):
    # Rows come last, because XLA multiplies a vector by a tall, thin matrix slowly.
    x: Float[Array, "columns tiles members groups"]
    level: Int[Array, "tiles groups"]
    weights: Float[Array, "tiles groups"]


def _groups(y: Int[np.ndarray, "sets rows"], n_levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each group (sets, groups, members) and its weight. Their number depends on sizes alone."""
    sets, n = y.shape
    each = np.arange(sets)[:, None]
    order = np.argsort(y, axis=1, kind="stable")
    level = y[each, order]
    counts = np.bincount((y + each * n_levels).ravel(), minlength=sets * n_levels).reshape(sets, n_levels)
    rank = np.arange(n) - (np.cumsum(counts, axis=1) - counts)[each, level]
    left_over = rank >= (counts - counts % GROUP)[each, level]
    leads = left_over | (rank % GROUP == 0)
    most_left_over = min(n, (GROUP - 1) * n_levels)
    first = np.argsort(~leads, axis=1, kind="stable")[:, : (n - most_left_over) // GROUP + most_left_over]
    full = (leads & ~left_over)[each, first]
    members = order[each[..., None], first[..., None] + full[..., None] * np.arange(GROUP)]
    return members, np.where(full, 1, leads[each, first] / GROUP)


def arrange(
    x: Float[np.ndarray, "sets rows columns"],
    y: Int[np.ndarray, "sets rows"],
    weights: Float[np.ndarray, "sets rows"],
    n_levels: int,
    dtype: type,
) -> Rows:
    """Lay out a stack of data sets. The shapes do not depend on how many rows each level has."""
    if np.all(weights == 1):
        members, weights = _groups(y.astype(np.int16), n_levels)
    else:
        members = np.arange(y.shape[1])[None, :, None]
    sets, groups, size = members.shape
    tiles = math.ceil(groups * size / ROWS_IN_TILE)
    padding = [(0, 0), (0, -groups % tiles)]
    members = np.pad(members, [*padding, (0, 0)], mode="edge").reshape(sets, tiles, -1, size).swapaxes(2, 3)

    def gather(values: np.ndarray) -> np.ndarray:
        return values[np.arange(len(values)).reshape(-1, 1, 1, 1), members]

    leaves: Any = (
        np.ascontiguousarray(np.moveaxis(gather(x.astype(dtype, copy=False)), -1, 1)),
        gather(y.astype(np.int32))[:, :, 0],
        np.pad(weights.astype(dtype), padding).reshape(len(weights), tiles, -1),
    )
    return Rows(*leaves)


def log_likelihood(
    link: Link, rows: Rows, quantile: Any, beta: Float[Array, " columns"], cutpoints: Array
) -> Float[Array, ""]:
    """The log likelihood at one point, with `beta` and `cutpoints` in units of the error's scale."""
    dtype, top = rows.x.dtype, cutpoints.size
    level, weights = (jnp.broadcast_to(a[:, None], rows.x.shape[1:]).ravel() for a in rows[1:])
    mean = matmul(beta.astype(dtype), rows.x.reshape(beta.size, -1))
    # Products with indicators stand in for gathers, whose gradients are slow scatters.
    indicator = (level == jnp.arange(top + 1, dtype=level.dtype)[:, None]).astype(dtype)
    lower = jnp.where(level == 0, -jnp.inf, matmul(jnp.pad(cutpoints.astype(dtype), (1, 0)), indicator))
    upper = jnp.where(level == top, jnp.inf, matmul(jnp.pad(cutpoints.astype(dtype), (0, 1)), indicator))
    terms = weights * link.log_bin_probability(mean, lower, upper, quantile)
    return terms.astype(beta.dtype).sum()


def log_likelihoods(
    link: Link,
    rows: Rows,
    quantile: Any,
    betas: Float[Array, "block columns"],
    cutpoints: Float[Array, "block cutpoints"],
) -> Float[Array, " block"]:
    """The log likelihood at a block of points."""
    rows = jax.tree.map(jnp.asarray, rows)
    dtype, (columns, tiles, members, groups) = rows.x.dtype, rows.x.shape
    edges = jnp.pad(cutpoints.T.astype(dtype), [(1, 1), (0, 0)], constant_values=(-jnp.inf, jnp.inf))
    coefficients = betas.T.astype(dtype)

    def add_tile(tile: Array, total: Array) -> Array:
        x, level = rows.x[:, tile].reshape(columns, -1), rows.level[tile]
        lower, upper = (edges.at[index].get(mode="promise_in_bounds") for index in (level, level + 1))
        exponents, factors = jnp.zeros_like(lower), jnp.ones_like(lower)
        for mean in matmul(x.T, coefficients).reshape(members, groups, -1):
            exponent, factor = link.bin_terms(mean, lower, upper, quantile)
            exponents, factors = exponents + exponent, factors * factor
        return total + matmul(rows.weights[tile], exponents + jnp.log(factors))

    return jax.lax.fori_loop(0, tiles, add_tile, jnp.zeros(len(betas), betas.dtype))
