"""The likelihood of one ordered outcome, laid out for speed.

Rows are sorted by level and padded into groups of four of one level, which share their bin's edges and,
when they are unweighted, one logarithm. Groups form tiles small enough that a tile times a block of
parameter vectors stays in the cache. Sums within a tile are in the rows' precision; across tiles, float64.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax._models.links import Link
from ordqr_jax.kernels._base import matmul

GROUP = 4
GROUPS_IN_TILE = 64


class Rows(NamedTuple):
    x: Float[Array, "tiles member groups columns"]
    level: Int[Array, "tiles groups"]
    # Booleans, which only mark the padding, when every weight is 1.
    weights: Float[Array, "tiles member groups"] | Bool[Array, "tiles member groups"]


def arrange(
    x: Float[np.ndarray, "sets rows columns"],
    y: Int[np.ndarray, "sets rows"],
    weights: Float[np.ndarray, "sets rows"],
    n_levels: int,
    dtype: type,
) -> Rows:
    """Lay out a stack of data sets. The shapes do not depend on how many rows each level has."""
    sets, n = y.shape
    most_groups = (n + (GROUP - 1) * n_levels) // GROUP
    tiles = math.ceil(most_groups / GROUPS_IN_TILE)
    groups = math.ceil(most_groups / tiles)

    each = np.arange(sets)[:, None]
    order = np.argsort(y, axis=1, kind="stable")
    sorted_y = y[each, order]
    counts = np.bincount((y + each * n_levels).ravel(), minlength=sets * n_levels).reshape(sets, n_levels)
    padding = -counts % GROUP
    slots = np.arange(n) + (np.cumsum(padding, axis=1) - padding)[each, sorted_y]
    source = np.full((sets, tiles * groups * GROUP), -1)
    source[each, slots] = order
    source = source.reshape(sets, tiles, groups, GROUP).swapaxes(2, 3)

    def gather(values: np.ndarray) -> np.ndarray:
        # Padding takes the last row, whose probability is finite, and gives it no weight.
        return values[np.arange(len(values)).reshape(-1, 1, 1, 1), source]

    used = source >= 0
    return Rows(
        gather(x.astype(dtype, copy=False)),  # type: ignore[arg-type]
        gather(y.astype(np.int32))[:, :, 0],  # type: ignore[arg-type]
        used if np.all(weights == 1) else used * gather(weights.astype(dtype)),  # type: ignore[arg-type]
    )


def log_likelihood(
    link: Link, rows: Rows, quantile: Array, beta: Float[Array, " columns"], cutpoints: Array
) -> Float[Array, ""]:
    """The log likelihood at one point, with `beta` and `cutpoints` in units of the error's scale."""
    dtype = rows.x.dtype
    mean = matmul(rows.x.reshape(-1, beta.size), beta.astype(dtype)).reshape(rows.weights.shape)
    # Products with indicators stand in for gathers, whose gradients are slow scatters.
    indicator = (rows.level[..., None] == jnp.arange(cutpoints.size + 1)).astype(dtype)
    lower = jnp.where(rows.level == 0, -jnp.inf, matmul(indicator[..., 1:], cutpoints.astype(dtype)))
    upper = jnp.where(
        rows.level == cutpoints.size, jnp.inf, matmul(indicator[..., :-1], cutpoints.astype(dtype))
    )
    terms = rows.weights * link.log_bin_probability(mean, lower[:, None], upper[:, None], quantile)
    return terms.sum(axis=(1, 2)).astype(beta.dtype).sum()


def log_likelihoods(
    link: Link,
    rows: Rows,
    quantile: Array,
    betas: Float[Array, "block columns"],
    cutpoints: Float[Array, "block cutpoints"],
) -> Float[Array, " block"]:
    """The log likelihood at a block of points."""
    dtype = rows.x.dtype
    infinity = jnp.full((1, len(betas)), jnp.inf, dtype)
    edges = jnp.concatenate([-infinity, cutpoints.T.astype(dtype), infinity])
    columns = betas.T.astype(dtype)

    def add_tile(total: Array, tile: Rows) -> tuple[Array, None]:
        means = matmul(tile.x.reshape(-1, len(columns)), columns).reshape(*tile.weights.shape, -1)
        lower = edges.at[tile.level].get(mode="promise_in_bounds")
        upper = edges.at[tile.level + 1].get(mode="promise_in_bounds")
        exponents, factors = jnp.zeros_like(lower), jnp.ones_like(lower)
        for mean, weight in zip(means, tile.weights[..., None], strict=True):
            exponent, factor = link.bin_terms(mean, lower, upper, quantile)
            if weight.dtype == bool:
                exponents += jnp.where(weight, exponent, 0)
                factors *= jnp.where(weight, factor, 1)
            else:
                exponents += weight * (exponent + jnp.log(factor))
        return total + matmul(jnp.ones(len(lower), dtype), exponents + jnp.log(factors)), None

    return jax.lax.scan(add_tile, jnp.zeros(len(betas), betas.dtype), rows)[0]
