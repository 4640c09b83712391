"""Newton's method on the stand-in, which gives it its centre and the first proposal its shape.

Each step projects the likelihood on a quadratic under the last normal approximation. So it needs no
derivatives, and it sees the asymmetric Laplace's kinks smoothed as the posterior smooths them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._engine.host.target import Target
from ordqr_jax._likelihood import stand_in as polynomial
from ordqr_jax._likelihood.rows import Span
from ordqr_jax._likelihood.stand_in import StandIn
from ordqr_jax._numerics import differences
from ordqr_jax._numerics.arrays import put, subset

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_MOST_STEPS = 40
# The search ends once a step on the cubic is shorter than this many sds, and changes no sd by this factor.
_NEAR, _SAME_SD = 2.0, 1.6
_MOST_CUBICS, _MOST_REFINEMENTS = 5, 8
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


def first_guess(target: Target) -> tuple[np.ndarray, np.ndarray]:
    problem = target.problem
    start = target.model.start(target.for_points)[:, 0]
    mean = np.array(np.broadcast_to(start, (target.count, start.shape[-1])))
    sds = np.broadcast_to(2 / np.sqrt(problem.counts.sum(axis=1)), (target.count,))
    return mean, sds[:, None, None] * np.eye(mean.shape[1])


def search(target: Target, mean: np.ndarray, scale: np.ndarray) -> None:
    """Moves `mean` and `scale` near the mode, in place, by quadratics alone."""
    rows = Span.of(target.problem.rows)
    if (stride := rows.x[0, 0].size // _ROUGH_ROWS) > 2:
        few = Span(*map(np.ascontiguousarray, rows.part(slice(None, None, stride))))
        _search(target, few._replace(weights=few.weights * stride), mean, scale, stride)
    _search(target, rows, mean, scale, 1)


def refine(target: Target, mean: np.ndarray, scale: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Improves `mean` and `scale` in place, and gives the log mass. One far below `floor` is left rough."""
    rows, active, log_mass = Span.of(target.problem.rows), np.arange(target.count), np.empty(target.count)
    for _ in range(_MOST_REFINEMENTS):
        own, own_rows, at, width = target[active], subset(rows, active), mean[active], scale[active]
        stand_in = _project(own, own_rows, at, width, degree=2)
        mean[active], scale[active], length, change = _step(own, own_rows, stand_in, at, width, _NEAR)
        log_mass[active] = own.log_density(mean[active, None])[:, 0] + np.linalg.slogdet(scale[active])[1]
        hopeful = log_mass[active] + length**2 > floor[active]
        if not (active := active[hopeful & ~((length < _NEAR) & (change < 2))]).size:
            break
    return log_mass


def quadratic_step(target: Target, mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """What `newton` gives for the quadratic that fits around `mean`."""
    return newton(target, _project(target, Span.of(target.problem.rows), mean, scale, degree=2), mean, scale)


def cubic_around(target: Target, mean: np.ndarray, scale: np.ndarray) -> StandIn:
    return _project(target, Span.of(target.problem.rows), mean, scale, degree=3)


def approximate(target: Target) -> Approximation:
    rows, (mean, scale) = Span.of(target.problem.rows), first_guess(target)
    search(target, mean, scale)
    whole, active = None, np.arange(target.count)
    for _ in range(_MOST_CUBICS):
        own, own_rows, at, width = target[active], subset(rows, active), mean[active], scale[active]
        stand_in = _project(own, own_rows, at, width, degree=3)
        mean[active], scale[active], length, change = _step(own, own_rows, stand_in, at, width, _NEAR)
        # The cubic knows the curvature at the new mean too.
        step, root = newton(own, stand_in, mean[active], scale[active])
        is_near = (np.linalg.norm(step, axis=1) < 1) & (np.abs(np.linalg.norm(root, axis=1) - 1) < 0.3).all(
            axis=1
        )
        near = active[is_near]
        mean[near], scale[near] = mean[near] + _times(scale[near], step[is_near]), scale[near] @ root[is_near]
        part = Approximation(mean[active], scale[active], stand_in, (length < _NEAR) & (change < _SAME_SD))
        whole = part if whole is None else put(whole, active, part)
        if not (active := active[~part.found]).size:
            break
    assert whole is not None
    return whole


def _search(target: Target, rows: Span, mean: np.ndarray, scale: np.ndarray, repeats: float) -> None:
    """Moves `mean` and `scale` near the mode, in place. Each of `rows` counts for `repeats` of the data's."""
    active, cases = np.arange(target.count), target.problem.counts.sum(axis=1) * repeats
    # The error after a Newton step is about the square of its length, over the root of the number of cases.
    short = np.broadcast_to(0.7 * cases**0.25, active.shape)
    for _ in range(_MOST_STEPS):
        own, own_rows, at, width = target[active], subset(rows, active), mean[active], scale[active]
        stand_in = _project(own, own_rows, at, width, degree=2)
        mean[active], scale[active], length, change = _step(own, own_rows, stand_in, at, width, short[active])
        if not (active := active[~((length < short[active]) & (change < 2 * _SAME_SD))]).size:
            break


def _step(
    target: Target, rows: Span, stand_in: StandIn, mean: np.ndarray, scale: np.ndarray, safe: Any
) -> tuple[np.ndarray, ...]:
    """The next mean and scale, the full step's length in sds, and the factor by which an sd changed most."""
    step, root = newton(target, stand_in, mean, scale)
    move, sds = _times(scale, step), np.linalg.norm(root, axis=1)
    length = np.linalg.norm(_times(root.mT, step) / sds**2, axis=1)
    if (long := np.flatnonzero(length > safe)).size:
        move[long] *= _step_size(target[long], subset(rows, long), mean[long], move[long])[:, None]
    return mean + move, scale @ root, length, np.maximum(sds, 1 / sds).max(axis=1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def linearised(target: Target, mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood's flat point at the mean, and its change along each column of `scale`."""
    tiny = 1e-4
    points = target.points(mean[:, None] + tiny * np.pad(scale.mT, [(0, 0), (1, 0), (0, 0)]))
    return points[:, 0], np.nan_to_num((points[:, 1:] - points[:, :1]) / tiny, posinf=0, neginf=0)


def _project(target: Target, rows: Span, mean: np.ndarray, scale: np.ndarray, degree: int) -> StandIn:
    centre, directions = linearised(target, mean, scale)
    return polynomial.project(
        target.model.likelihood, rows, target.problem.quantile, centre, directions, degree
    )


def newton(target: Target, stand_in: StandIn, mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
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
