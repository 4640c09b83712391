"""Newton's method on the stand-in, which gives it its centre and the first proposal its shape.

Each step projects the likelihood on a quadratic under the last normal approximation. So it needs no
derivatives, and it sees the asymmetric Laplace's kinks smoothed as the posterior smooths them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ordqr_jax._engine.host.target import Target
from ordqr_jax._likelihood import stand_in as polynomial
from ordqr_jax._likelihood.rows import Span
from ordqr_jax._likelihood.stand_in import StandIn
from ordqr_jax._numerics import differences
from ordqr_jax._numerics.arrays import subset

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_MOST_STEPS = 40
# The search ends once a step is shorter than this many sds, and changes no sd by more than this factor.
_NEAR, _SAME_SD = 0.7, 1.5
# No sd grows by more than this in one step, as a flat direction would otherwise get any width at all.
_GROWTH = 8.0
_STEP_SIZES = np.array([0, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001])
# The first steps on a large table use about this many of its rows.
_ROUGH_ROWS = 8192
# The spacing of finite differences, in sds.
_REACH = 0.1


class Approximation(NamedTuple):
    """`mean + scale @ standard normal`, the stand-in, and whether the search arrived."""

    mean: Float[np.ndarray, "problems dimension"]
    scale: Float[np.ndarray, "problems dimension dimension"]
    stand_in: StandIn
    found: Bool[np.ndarray, " problems"]


def approximate(target: Target) -> Approximation:
    problem, rows = target.problem, Span.of(target.problem.rows)
    start = target.model.start(problem)
    mean = np.array(np.broadcast_to(start, (target.count, start.shape[-1])))
    sds = np.broadcast_to(2 / np.sqrt(problem.counts.sum(axis=1)), (target.count,))
    scale = sds[:, None, None] * np.eye(mean.shape[1])
    if (stride := rows.x[0, 0].size // _ROUGH_ROWS) > 2:
        few = Span(*map(np.ascontiguousarray, rows.part(slice(None, None, stride))))
        _search(target, few._replace(weights=few.weights * stride), mean, scale, stride)
    found = _search(target, rows, mean, scale, 1)
    stand_in = _project(target, rows, mean, scale, degree=3)
    step, root = _newton(target, stand_in, mean, scale)
    return Approximation(mean + _times(scale, step), scale @ root, stand_in, found)


def _search(target: Target, rows: Span, mean: np.ndarray, scale: np.ndarray, slack: float) -> np.ndarray:
    """Moves `mean` and `scale` in place. `slack` is how many times too many rows each one counts for."""
    active, found = np.arange(target.count), np.zeros(target.count, bool)
    for _ in range(_MOST_STEPS):
        own, own_rows = target[active], subset(rows, active)
        at, width = mean[active], scale[active]
        step, root = _newton(own, _project(own, own_rows, at, width, degree=2), at, width)
        length = np.linalg.norm(np.linalg.solve(root, step[..., None]), axis=(1, 2))
        move, sds = _times(width, step), np.linalg.norm(root, axis=1)
        if (long := np.flatnonzero(length > 3)).size:
            move[long] *= _step_size(own[long], subset(own_rows, long), at[long], move[long])[:, None]
        mean[active], scale[active] = at + move, width @ root
        found[active] = (length < _NEAR * slack**0.5) & (np.abs(np.log(sds)).max(axis=1) < np.log(_SAME_SD))
        if not (active := active[~found[active]]).size:
            break
    return found


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _project(target: Target, rows: Span, mean: np.ndarray, scale: np.ndarray, degree: int) -> StandIn:
    tiny = 1e-4
    points = target.points(mean[:, None] + tiny * np.pad(scale.mT, [(0, 0), (1, 0), (0, 0)]))
    directions = np.nan_to_num((points[:, 1:] - points[:, :1]) / tiny, posinf=0, neginf=0)
    return polynomial.project(
        target.model.likelihood, rows, target.problem.quantile, points[:, 0], directions, degree
    )


def _newton(target: Target, stand_in: StandIn, mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """The step to the mode, and a root of the inverse curvature, both in the coordinates of `scale`."""
    size = mean.shape[1]
    positions = (mean[..., None] + scale @ differences.stencil(size, _REACH).T).mT
    values = target.approximate(stand_in, positions)[0] + target.log_prior(positions)
    failed = ~np.isfinite(values).all(axis=1)
    gradient, hessian = differences.derivatives(np.where(failed[:, None], 0, values), size, _REACH)
    # Absolute eigenvalues give an uphill step where the density is not concave.
    strengths, vectors = np.linalg.eigh(hessian)
    sds = np.maximum(np.abs(strengths), _GROWTH**-2) ** -0.5
    # Where the density is not finite all around, the next try keeps closer.
    root = vectors * np.where(failed[:, None], 0.25, sds)[:, None]
    return _times(root, _times(root.mT, gradient)), root


def _step_size(target: Target, rows: Span, mean: np.ndarray, move: np.ndarray) -> np.ndarray:
    positions = mean[:, None] + _STEP_SIZES[:, None] * move[:, None]
    values = target.log_likelihood(positions, rows) + target.log_prior(positions)
    return _STEP_SIZES[np.where(np.isfinite(values), values, -np.inf).argmax(axis=1)]
