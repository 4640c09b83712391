"""Outcomes that differ in their numbers of columns or levels, as the rows of one array.

One loop or one array operation then serves all the outcomes, so a program does not grow with their number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from ordqr_jax._numerics.arrays import FAR, namespace
from ordqr_jax._numerics.cutpoints import Anchor, to_cutpoints


class Padding:
    """Between a vector that holds each outcome's values in turn, and a matrix with a row for each outcome."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.used: Any = np.arange(max(sizes)) < np.array(sizes)[:, None]
        # A product with this stands in for a gather, whose gradient would be a scatter.
        self.spread = np.eye(self.used.size, dtype=np.float32)[self.used.ravel()]

    def pad(self, vector: Any) -> Any:
        """The matrix, with 0 in the padding. Any leading axes are kept."""
        padded = (vector[..., None] * self.spread).sum(axis=-2)
        return padded.reshape(*vector.shape[:-1], *self.used.shape)

    def unpad(self, matrix: Any) -> Any:
        """The inverse of `pad`."""
        return matrix[..., *np.nonzero(self.used)]


def padded_cutpoints(
    delta: Float[Array, "*outcomes free"], used: Bool[Array, "*outcomes free"], anchor: Anchor, fixed: Any
) -> Float[Array, "*outcomes cutpoints"]:
    """The cut-points of the entries of `delta` that `used` marks, and then `FAR` for each of the others."""
    xp = namespace(delta, used)
    cutpoints = to_cutpoints(delta, anchor, fixed)
    places, n_free = np.arange(cutpoints.shape[-1]), used.sum(axis=-1, keepdims=True)
    if anchor == "first_last":
        cutpoints = xp.where(places > n_free, cutpoints[..., -1:], cutpoints)
    return xp.where(places > n_free + (anchor != "first"), FAR, cutpoints)
