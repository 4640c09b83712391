"""The rows of one ordered outcome, laid out for speed.

Unweighted rows form groups of four of one level, which share their bin's edges and one logarithm. A row
left over fills a group by itself, at a quarter of the weight. Groups form tiles small enough that a tile
times a block of points stays in the cache.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from ordqr_jax._numerics.arrays import Array

GROUP = 4
ROWS_IN_TILE = 256


class Rows(NamedTuple):
    # Rows come last, because loops along a short last axis are slow in XLA and in NumPy.
    x: Float[Array, "columns members tiles groups"]
    level: Int[Array, "tiles groups"]
    weights: Float[Array, "tiles groups"]


class Span(NamedTuple):
    """Some groups, without tiles. There may be leading axes for several data sets."""

    x: Float[Array, "*sets columns members groups"]
    level: Int[Array, "*sets groups"]
    weights: Float[Array, "*sets groups"]

    @staticmethod
    def of(rows: Rows) -> Span:
        return Span(*(leaf.reshape(*leaf.shape[:-2], -1) for leaf in rows))

    def part(self, groups: slice) -> Span:
        return Span(*(leaf[..., groups] for leaf in self))

    def slices(self, most_rows: int) -> list[slice]:
        """For parts of about equal size, which depend on the number of rows alone, as rounding must."""
        members, groups = self.x.shape[-2:]
        size = math.ceil(groups / math.ceil(groups * members / most_rows))
        return [slice(start, start + size) for start in range(0, groups, size)]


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
    members = np.pad(members, [*padding, (0, 0)], mode="edge").reshape(sets, tiles, -1, size)
    members = np.moveaxis(members, 3, 1)

    def gather(values: np.ndarray) -> np.ndarray:
        return values[np.arange(len(values)).reshape(-1, 1, 1, 1), members]

    leaves: Any = (
        np.ascontiguousarray(np.moveaxis(gather(x.astype(dtype, copy=False)), -1, 1)),
        gather(y.astype(np.int32))[:, 0],
        np.pad(weights.astype(dtype), padding).reshape(len(weights), tiles, -1),
    )
    return Rows(*leaves)
