"""A finer stand-in for a law with a kink, at a small part of the likelihood's cost.

The asymmetric Laplace's curvature jumps where a row's predictor crosses an edge of its bin, and no polynomial
follows that. But only the rows near an edge cross it within the posterior. So their jumps are added exactly,
and the smooth rest is projected on a quartic. Its error is about a tenth of the cubic's.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ordqr_jax._likelihood.ordinal import Likelihood
from ordqr_jax._likelihood.rows import Span
from ordqr_jax._likelihood.stand_in import NARROWEST, StandIn, evaluate, orthonormal, pair_products

if TYPE_CHECKING:
    from jaxtyping import Float

# The number of edges that predictors cross is about this times the root of the rows times the dimension.
_NEAR = 5.0
_ROWS_AT_ONCE, _POINTS_AT_ONCE = 1024, 256
_POWERS = [(i, j) for i in range(5) for j in range(5 - i)]


class Finer(NamedTuple):
    """For one problem, which is a batch of one in `cubic`."""

    cubic: StandIn
    quartic: Float[np.ndarray, "pairs pairs"]
    # Each kink adds `square * u ** 2 + cube * u ** 3` where `u = loadings @ (1, z)` is positive.
    loadings: Float[np.ndarray, "kinks dimension+1"]
    square: Float[np.ndarray, " kinks"]
    cube: Float[np.ndarray, " kinks"]


def nanoseconds_to_build(likelihood: Likelihood, rows: int, dimension: int) -> float:
    """A rough figure, which is infinite where there is no finer stand-in."""
    if not likelihood.link.has_kink or likelihood.n_scale or likelihood.n_nominal or rows > 2**15:
        return math.inf
    return 2e6 + rows * (400 + 0.15 * math.comb(dimension + 1, 2) ** 2)


@np.errstate(all="ignore")
def build(likelihood: Likelihood, rows: Span, quantile: np.ndarray, coarse: StandIn) -> Finer:
    """In the coordinates of `coarse`. Every argument is a batch of one problem."""
    points = np.concatenate([coarse.centre[:, None], np.linalg.pinv(coarse.standardiser).mT], axis=1)
    mean, lower, upper, *_ = likelihood.inputs(rows, likelihood.unflatten(points), end=0.0)
    size, p = points.shape[1] - 1, quantile[0].astype(mean.dtype)
    level, weights = (np.tile(leaf[0], rows.x.shape[-2]) for leaf in (rows.level, rows.weights))
    has_edge = np.stack([level > 0, level < likelihood.n_levels - 1])
    # How far each predictor lies beyond its lower edge and beyond its upper one, and then the slopes of that.
    beyond = np.stack([lower - mean, mean - upper]).reshape(2, size + 1, -1) * has_edge[:, None]
    width = np.where(has_edge.all(axis=0), -beyond[:, 0].sum(axis=0), np.inf)
    square, cube = (np.stack(sides) for sides in likelihood.link.jumps(width, p))

    variance = (beyond[:, 1:] ** 2).sum(axis=1)
    importance = np.nan_to_num(
        np.log(weights * square * variance) - beyond[:, 0] ** 2 / (4 * variance), nan=-np.inf
    )
    count = min(int(has_edge.sum()), math.ceil(_NEAR * math.sqrt(len(level) * size)))
    is_kink = np.zeros(importance.shape, bool)
    is_kink.flat[np.argpartition(-importance.ravel(), count - 1)[:count]] = True
    square, cube = (np.where(is_kink & has_edge, each, 0) for each in (square, cube))

    (first, second), root = orthonormal([beyond[:1, 1:], beyond[1:, 1:]])
    nodes, solver = _rule(mean.dtype)
    below, above = (beyond[i, :1] + nodes[:, : i + 1] @ np.concatenate(root[i], axis=1)[0] for i in range(2))
    above = np.minimum(above, np.where(np.isfinite(width), -below - NARROWEST * width, np.inf))
    edges = np.where(has_edge[0], below, -np.inf), np.where(has_edge[1], -above, np.inf)
    values = likelihood.link.log_bin_probability(np.zeros((), mean.dtype), *edges, p)
    values -= np.log(np.where(np.isfinite(width), -above - below, 1))
    for side, u in enumerate(np.clip(each, 0, np.inf) for each in (below, above)):
        values -= (square[side] + cube[side] * u) * u * u
    coefficients = solver @ (values - values[:1]) * weights

    def part(start: int) -> tuple[np.ndarray, ...]:
        chosen = slice(start, start + _ROWS_AT_ONCE)
        by_powers = dict(zip(_POWERS, coefficients[:, chosen], strict=True))
        return _tensors(first[0, :, chosen], second[0, :, chosen], by_powers)

    parts = map(part, range(0, len(level), _ROWS_AT_ONCE))
    linear, quadratic, cubic, quartic = (
        np.sum(each, axis=0, dtype=float) for each in zip(*parts, strict=True)
    )
    smooth = coarse._replace(
        linear=linear[None], quadratic=quadratic[None], cubic=cubic[None].astype(mean.dtype)
    )
    loadings = np.ascontiguousarray(beyond.mT[is_kink])
    return Finer(
        smooth, quartic.astype(mean.dtype), loadings, (square * weights)[is_kink], (cube * weights)[is_kink]
    )


def _tensors(a: np.ndarray, b: np.ndarray, c: dict[tuple[int, int], np.ndarray]) -> tuple[np.ndarray, ...]:
    """The terms of each degree in `z` of the sum over rows of `c[i, j] (z @ a) ** i (z @ b) ** j`."""
    first, second = np.triu_indices(len(a))
    twice = (1 + (first != second)).astype(a.dtype)
    aa, bb = pair_products(a), pair_products(b)
    # The square of the sum, less both squares, is twice the product.
    ab = pair_products(a + b)
    ab -= aa
    ab -= bb
    cubic = (c[3, 0] * a + c[2, 1] * b) @ aa.T + (c[1, 2] * a + c[0, 3] * b) @ bb.T
    quartic = (
        aa @ (c[4, 0] * aa + c[3, 1] / 2 * ab + c[2, 2] * bb).T + bb @ (c[1, 3] / 2 * ab + c[0, 4] * bb).T
    )
    quadratic = (c[2, 0] * a + c[1, 1] * b) @ a.T + c[0, 2] * b @ b.T
    return a @ c[1, 0] + b @ c[0, 1], quadratic, cubic * twice, quartic * np.outer(twice, twice)


@cache
def _rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes for two inputs, and the map from values there to a quartic's coefficients."""
    line, line_weights = np.polynomial.hermite_e.hermegauss(5)
    nodes, root = (
        np.array(list(product(line, repeat=2))),
        np.sqrt(np.outer(line_weights, line_weights)).ravel(),
    )
    terms = (nodes[:, None] ** np.array(_POWERS)).prod(axis=2)
    return nodes.astype(dtype), (np.linalg.pinv(terms * root[:, None]) * root).astype(dtype)


def evaluate_finer(
    likelihood: Likelihood, finer: Finer, points: Float[np.ndarray, "points size"]
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Its values at flat points, and the square of each one's distance from the centre, in sds."""
    values, squares = (each[0] for each in evaluate(likelihood, finer.cubic, points[None]))
    z = np.ones((finer.loadings.shape[1], len(points)), finer.loadings.dtype)
    z[1:] = finer.cubic.standardiser[0] @ (points - finer.cubic.centre).T
    pairs = pair_products(z[1:])
    values += np.einsum("dn,dn->n", finer.quartic @ pairs, pairs)
    for start in range(0, len(points), _POINTS_AT_ONCE):
        chosen = slice(start, start + _POINTS_AT_ONCE)
        beyond = z[:, chosen].T @ finer.loadings.T
        power = np.square(np.clip(beyond, 0, np.inf, out=beyond))
        values[chosen] += power @ finer.square
        power *= beyond
        values[chosen] += power @ finer.cube
    return values, squares
