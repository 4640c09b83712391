"""Gradients and Hessians from finite differences, for cheap functions that take many points at once."""

import numpy as np


def stencil(size: int, reach: float) -> np.ndarray:
    """The offsets, as (points, size), at which `derivatives` needs a function's values."""
    unit, (first, second) = np.eye(size), np.triu_indices(size, 1)
    return reach * np.vstack([np.zeros(size), unit, -unit, unit[first] + unit[second]])


def derivatives(values: np.ndarray, size: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, from values on the stencil along the last axis."""
    up, down, both = np.split(values[..., 1:] - values[..., :1], [size, 2 * size], axis=-1)
    first, second = np.triu_indices(size, 1)
    hessian = (up + down)[..., None] * np.eye(size)
    hessian[..., first, second] = hessian[..., second, first] = both - up[..., first] - up[..., second]
    return (up - down) / (2 * reach), hessian / reach**2
