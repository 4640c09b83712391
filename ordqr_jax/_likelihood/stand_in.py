"""A polynomial that stands in for the log likelihood near the mode, at a cost that no row adds to.

A row's log probability depends on a few numbers, its *inputs*: each edge less the predictor, and any log
scale or shape. All are linear in the likelihood's point. So under a normal approximation to the posterior
they are normal, and the row's log probability is projected on polynomials of them by least squares. The
rows' coefficients add up to one polynomial. A Taylor series would not do, as the asymmetric Laplace's second
derivative jumps.

A narrow bin's probability is proportional to its width, whose logarithm no polynomial follows. So the
logarithms of the gaps between cut-points are kept out of the projection, and added exactly.
"""

from __future__ import annotations

from functools import cache, reduce
from itertools import combinations, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ordqr_jax._likelihood.ordinal import Inputs, Likelihood
from ordqr_jax._likelihood.rows import Span
from ordqr_jax._numerics.arrays import subset
from ordqr_jax._numerics.cores import on_cores

if TYPE_CHECKING:
    from jaxtyping import Float

_ROWS_AT_ONCE = 2**12
# A node may not squeeze a bin to less than this share of its width.
NARROWEST = 0.1
# A search's nodes shrink by these factors for a link with shapes. A straight line soon leaves the curved
# ridge that they make, and even if they are held, a thin tail is too steep to be smoothed.
_REACH_WITH_SHAPES, _REACH_GIVEN_SHAPES = 0.1, 0.4


class StandIn(NamedTuple):
    """One polynomial for each problem, up to a constant, in coordinates `z` that are standard normal."""

    centre: Float[np.ndarray, "problems size"]
    # From a flat point, less the centre, to z.
    standardiser: Float[np.ndarray, "problems dimension size"]
    linear: Float[np.ndarray, "problems dimension"]
    quadratic: Float[np.ndarray, "problems dimension dimension"]
    # Of z[k] z[i] z[j], for each i <= j in turn. There are no pairs in a polynomial of degree 2.
    cubic: Float[np.ndarray, "problems dimension pairs"]
    # The weight of the logarithm of each gap.
    gap_weights: Float[np.ndarray, "problems gaps"]


def evaluate(
    likelihood: Likelihood, stand_in: StandIn, points: Float[np.ndarray, "problems points size"]
) -> tuple[Float[np.ndarray, "problems points"], Float[np.ndarray, "problems points"]]:
    """The stand-in at flat points, and the square of each one's distance from the centre, in sds."""
    z = stand_in.standardiser @ (points.mT - stand_in.centre[..., None])
    slopes = stand_in.quadratic @ z + stand_in.linear[..., None]
    if stand_in.cubic.size:
        slopes += stand_in.cubic @ pair_products(z.astype(stand_in.cubic.dtype))
    values = np.einsum("pdn,pdn->pn", slopes, z)
    if stand_in.gap_weights.size:
        gaps = np.diff(likelihood.unflatten(points).cutpoints.mT, axis=1)
        values += (stand_in.gap_weights[:, None] @ np.log(np.maximum(gaps, 1e-300)))[:, 0]
    return values, np.einsum("pdn,pdn->pn", z, z)


def pair_products(z: Float[np.ndarray, "*problems dimension points"]) -> np.ndarray:
    """`z[i] * z[j]` for each i <= j in turn."""
    size, end = z.shape[-2], 0
    pairs = np.empty((*z.shape[:-2], size * (size + 1) // 2, z.shape[-1]), z.dtype)
    for i in range(size):
        np.multiply(z[..., i : i + 1, :], z[..., i:, :], out=pairs[..., end : (end := end + size - i), :])
    return pairs


def project(
    likelihood: Likelihood,
    rows: Span,
    quantiles: Float[np.ndarray, " problems"],
    centre: Float[np.ndarray, "problems size"],
    directions: Float[np.ndarray, "problems dimension size"],
    degree: int,
) -> StandIn:
    """The stand-in of degree 2 or 3, for flat points `centre + z @ directions`."""
    points, count = np.concatenate([centre[:, None], directions], axis=1), len(centre)
    spans = rows.slices(_ROWS_AT_ONCE)
    together = max(1, _ROWS_AT_ONCE // rows.part(spans[0]).x[0, 0].size) * (3 if degree == 2 else 1)
    groups = [np.arange(start, min(start + together, count)) for start in range(0, count, together)]

    def part(task: tuple[np.ndarray, slice]) -> tuple[np.ndarray, ...]:
        problems, chosen = task
        span, quantile = subset((rows.part(chosen), quantiles), problems)
        return _project_span(likelihood, span, quantile, points[problems], degree)

    parts = on_cores(part, list(product(groups, spans)))
    linear, quadratic, cubic, gap_weights = (
        np.concatenate([sum(each[i : i + len(spans)]) for i in range(0, len(each), len(spans))])
        for each in zip(*parts, strict=True)
    )
    lengths = np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    standardiser = np.linalg.pinv((directions / lengths).mT) / lengths * (lengths > 1e-200)
    return StandIn(centre, standardiser, linear, quadratic, cubic.astype(rows.x.dtype), gap_weights)


def _cubic(twice: np.ndarray, once: np.ndarray) -> Float[np.ndarray, "problems dimension pairs"]:
    """The coefficients of the sum over rows of `(z @ twice) ** 2 * (z @ once)`."""
    size = twice.shape[1]
    first, second = np.triu_indices(size)
    blocks = [once @ (twice[:, i : i + 1] * twice[:, i:]).mT for i in range(size)]
    return np.concatenate(blocks, axis=2) * (1 + (first != second)).astype(twice.dtype)


@np.errstate(all="ignore")
def _project_span(
    likelihood: Likelihood,
    span: Span,
    quantile: np.ndarray,
    points: np.ndarray,
    degree: int,
) -> tuple[np.ndarray, ...]:
    count, size = len(points), points.shape[1] - 1
    # The centre's inputs come first, and then each input's slope in each direction.
    mean, lower, upper, log_scale, shape = likelihood.inputs(span, likelihood.unflatten(points), end=0.0)
    # Shapes that no direction moves are constants, which need no nodes.
    held = () if any(each[:, 1:].any() for each in shape) else tuple(each[:, :1, 0] for each in shape)
    shape = shape[len(held) :]
    inputs = [lower - mean, upper - mean, *([] if log_scale is None else [log_scale]), *shape]
    inputs = [np.broadcast_to(each, mean.shape).reshape(count, size + 1, -1) for each in inputs]
    level, weights = (np.tile(leaf, span.x.shape[-2])[:, None] for leaf in (span.level, span.weights))
    has_edge = [level > 0, level < likelihood.n_levels - 1]
    slopes = [each[:, 1:] * has_edge[i] if i < 2 else each[:, 1:] for i, each in enumerate(inputs)]
    axes, root = orthonormal(slopes)

    reach = _REACH_GIVEN_SHAPES if held else _REACH_WITH_SHAPES if shape and degree == 2 else 1.0
    nodes, solver, ridges = _rule(len(inputs), degree, reach, mean.dtype)
    below, above, *rest = (
        each[:, :1] + nodes[:, : i + 1] @ np.concatenate(root[i], axis=1) for i, each in enumerate(inputs)
    )
    inner = has_edge[0] & has_edge[1]
    narrowest = np.where(inner, NARROWEST * (inputs[1][:, :1] - inputs[0][:, :1]), -np.inf)
    above = np.maximum(above, below + narrowest)
    # With nominal terms each row has its own gap, so there is no sum to keep out.
    kept_out = inner & (not likelihood.n_nominal)
    log_gaps = np.log((above - below) * kept_out + ~kept_out)
    open_below, open_above = (np.where(has, 0, np.inf).astype(mean.dtype) for has in has_edge)
    scale = None if log_scale is None else rest.pop(0)
    at_nodes = Inputs(np.zeros((), mean.dtype), below - open_below, above + open_above, scale, (*rest, *held))
    values = likelihood.log_probabilities(at_nodes, quantile[:, None, None]) - log_gaps
    # Taking off one node's value first keeps the rounding of the product small.
    coefficients = solver @ (values - values[:, :1]) * weights

    def combined(first: int) -> np.ndarray:
        return reduce(np.add, [coefficients[:, first + i, None] * axis for i, axis in enumerate(axes)])

    r = len(axes)
    linear = np.sum([np.vecdot(axis, coefficients[:, i, None]) for i, axis in enumerate(axes)], 0, float)
    quadratic = np.sum([axis @ combined(r * (1 + i)).mT for i, axis in enumerate(axes)], 0, float)
    cubic = np.zeros((count, size, size * (size + 1) // 2 * (degree == 3)))
    for number, members in enumerate(ridges):
        cubic += _cubic(reduce(np.add, [axes[i] for i in members]), combined(r * (1 + r + number)))
    gaps = np.arange(1, likelihood.n_levels - 1)[: 0 if likelihood.n_nominal else None]
    gap_weights = ((level == gaps[:, None]) * weights).sum(axis=2, dtype=float)
    return linear, quadratic, cubic, np.broadcast_to(gap_weights, (count, len(gaps)))


def orthonormal(slopes: list[np.ndarray]) -> tuple[list[np.ndarray], list[list[np.ndarray]]]:
    """Gram-Schmidt for every row at once: `slopes[i]` is the sum of `root[i][j] * axes[j]`."""
    axes: list[np.ndarray] = []
    root = []
    for rest in slopes:
        shares = []
        for axis in axes:
            shares.append(np.einsum("pdn,pdn->pn", rest, axis)[:, None])
            rest = rest - shares[-1] * axis
        length = np.sqrt(np.einsum("pdn,pdn->pn", rest, rest))[:, None]
        axes.append(rest * (1 / (length + 1e-20)))
        root.append([*shares, length])
    return axes, root


@cache
def _rule(
    r: int, degree: int, reach: float, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, list[tuple[int, ...]]]:
    """Nodes for `r` standard normal inputs `u`, the map from values there to coefficients, and the ridges.

    The terms are `u[k]` times each of: 1, each `u[i]`, and the square of each ridge, which is a sum of
    inputs. Any three inputs include a pair from one half of them, so these ridges give every cubic.
    """
    halves = range(r // 2), range(r // 2, r)
    ridges = [members for size in (1, 2) for half in halves for members in combinations(half, size)]
    ridges = ridges if degree == 3 else []
    if (r, degree) == (3, 2):
        # An icosahedron and its centre have the normal's moments up to the fifth, with half a grid's nodes.
        corners = [
            np.roll([0, a, b * (1 + 5**0.5) / 2], i) for a, b, i in product([-1, 1], [-1, 1], range(3))
        ]
        nodes = np.vstack([np.zeros(3), np.array(corners) / np.linalg.norm(corners[0]) * 5**0.5])
        weights = np.array([8.0] + [1.0] * 12)
    elif r <= 3:
        line, line_weights = np.polynomial.hermite_e.hermegauss(3 if degree == 2 else 7 - r)
        nodes = np.array(list(product(line, repeat=r)))
        weights = np.prod(list(product(line_weights, repeat=r)), axis=1)
    else:
        # A grid would be too large. These come in opposite pairs, and have the normal's covariance exactly.
        half = np.random.default_rng(0).normal(size=(r**degree // 2 + 2 * r, r))
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        nodes, weights = np.vstack([half, -half]), np.ones(2 * len(half))
    nodes = reach * nodes
    factors = [np.ones(len(nodes)), *nodes.T, *(nodes[:, members].sum(axis=1) ** 2 for members in ridges)]
    terms = np.column_stack([factors[0], *(factor[:, None] * nodes for factor in factors)])
    solver = np.linalg.pinv(terms * np.sqrt(weights)[:, None], 1e-10) * np.sqrt(weights)
    return nodes.astype(dtype), solver[1:].astype(dtype), ridges
