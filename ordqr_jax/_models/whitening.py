"""Orthonormal covariates, found in float64, so that float32 work does not depend on the data's units."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# Below this, a singular value of the column-scaled design is rounding error.
_NULL = 1e-12


class Whitening(NamedTuple):
    """`x` is the design times `basis`: coefficients `u` of `x` are `basis @ u` in the data's units."""

    x: Float[np.ndarray, "sets rows columns"]
    basis: Float[np.ndarray, "sets columns columns"]
    inverse_basis: Float[np.ndarray, "sets columns columns"]
    # The coefficients whose predictor is nearest to 1 in every row, and whether it is exactly 1.
    constant: Float[np.ndarray, "sets columns"]
    has_constant: Bool[np.ndarray, " sets"]


def whiten(x: Float[np.ndarray, "sets rows columns"], weights: Float[np.ndarray, "sets rows"]) -> Whitening:
    """Make the weighted mean of each row's outer product the identity, where the design's rank allows."""
    if len(weights) > len(x):
        weights = weights.mean(axis=0, keepdims=True)
    shares = weights / weights.sum(axis=1, keepdims=True)
    triangle: Any = np.linalg.qr(x * np.sqrt(shares)[..., None], mode="r")
    triangle = np.pad(triangle, [(0, 0), (0, x.shape[2] - triangle.shape[1]), (0, 0)])
    norms = np.linalg.norm(triangle, axis=1, keepdims=True)
    norms[norms == 0] = 1
    _, values, rotation = np.linalg.svd(triangle / norms)
    values = np.where(values > _NULL, values, 1.0)[..., None]
    basis = (rotation / values / norms).mT
    white = x @ basis
    constant = (shares[:, None] @ white)[:, 0]
    has_constant = np.abs((constant**2).sum(axis=1) - 1) < 1e-7
    return Whitening(white, basis, rotation * values * norms, constant, has_constant)
