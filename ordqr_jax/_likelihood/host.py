"""The exact likelihood of a batch of problems at any points, in NumPy."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._likelihood.ordinal import Likelihood
from ordqr_jax._likelihood.rows import Rows, Span
from ordqr_jax._numerics.arrays import subset
from ordqr_jax._numerics.cores import on_cores

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# Points are scored in blocks of one size, so that no result's rounding depends on the rest of the batch.
_BLOCK = 8
# So many rows, and so many rows times points, keep NumPy's temporaries in the cache.
_ROWS_AT_ONCE = 2**12
_NUMBERS_AT_ONCE = 2**17
# Rows of one level share a rounding error, which in float32 passes a stand-in's error beyond so many rows.
_MOST_FLOAT32_ROWS = 2**19


def exact_totals(
    likelihood: Likelihood,
    rows: Rows | Span,
    quantiles: Float[np.ndarray, " problems"],
    points: Float[np.ndarray, "points size"],
    problems: Int[np.ndarray, " points"],
) -> Float[np.ndarray, " points"]:
    """The log likelihood of problem `problems[i]`, in increasing order, at the flat point `points[i]`."""
    if not len(points):
        return np.zeros(0)
    counts = np.bincount(problems)
    blocks = -(-counts // _BLOCK)
    places = (
        np.arange(len(points))
        + (_BLOCK * (np.cumsum(blocks) - blocks) - np.cumsum(counts) + counts)[problems]
    )
    owners = np.repeat(np.arange(len(counts)), blocks)
    whole = rows if isinstance(rows, Span) else Span.of(rows)
    dtype = np.dtype(float) if whole.x[0, 0].size > _MOST_FLOAT32_ROWS else rows.x.dtype
    padded = np.empty((len(owners) * _BLOCK, points.shape[1]), dtype)
    padded[:], padded[places] = points[0], points
    padded = padded.reshape(len(owners), _BLOCK, -1)
    spans = [whole.part(groups) for groups in whole.slices(_ROWS_AT_ONCE)]
    size = max(1, _NUMBERS_AT_ONCE // (_BLOCK * spans[0].x[0, 0].size))
    totals = np.empty((len(spans), len(owners), _BLOCK))

    def score(task: tuple[int, int]) -> None:
        number, first = task
        span = spans[number]._replace(x=np.ascontiguousarray(spans[number].x, dtype))
        for start in range(first, min(first + 4 * size, len(owners)), size):
            chosen = slice(start, start + size)
            own, quantile = subset((span, quantiles), owners[chosen])
            totals[number, chosen] = likelihood.span_totals(
                own, quantile[:, None, None, None], likelihood.unflatten(padded[chosen])
            )

    on_cores(
        score, [(number, first) for number in range(len(spans)) for first in range(0, len(owners), 4 * size)]
    )
    return totals.sum(axis=0).ravel()[places]
