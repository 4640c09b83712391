"""The likelihood of several ordered outcomes: the GHK simulator on points that stay fixed.

Each row has its own random shift of the points, so the rows' errors are independent. Their effect on the
posterior, in posterior sds, is then about the relative error of one row, however many rows there are.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ordqr_jax._models.base import SimulationError
from ordqr_jax._numerics.arrays import FAR, matmul, namespace
from ordqr_jax._runtime.internals import jit_whole_loops
from ordqr_jax.distributions import _ghk

# Rows that are worked on at once, so that they stay in the cache; and the widest vector of them.
_TILE = 1024
_VECTOR = 16
_MOST_EXTRA_POINTS = 128
# The simulator's error is measured against this many times its points, shifted afresh this many times.
_FINER = 8
REPLICATES = 16


class Tiles(NamedTuple):
    # Every outcome's columns in turn.
    x: Float[Array, "tiles columns rows"]
    # -1 for a missing outcome, and in the padding.
    y: Int[Array, "tiles outcomes rows"]
    weights: Float[Array, "tiles rows"]
    shifts: Float[Array, "tiles outcomes-1 rows"]


class Point(NamedTuple):
    """Parameters in units of each error's sd."""

    # Each outcome's coefficients, with 0 in the other outcomes' columns.
    betas: Float[Array, "outcomes columns"]
    # An outcome with fewer levels than another is padded with `FAR`.
    cutpoints: Float[Array, "outcomes cutpoints"]
    correlation: Float[Array, "outcomes outcomes"]


def default_points(n_outcomes: int) -> int:
    """Enough for a relative error in a row's probability of well under 1%."""
    return {2: 8, 3: 21}.get(n_outcomes, 32 if n_outcomes <= 6 else 64)


def points_for(n_points: int, weights: Float[np.ndarray, "sets rows"]) -> int:
    """The copies of a weighted row share one error instead of cancelling theirs, so they need more points."""
    copies = (weights**2).sum() / weights.sum()
    return n_points * int(np.clip(np.round(np.sqrt(copies)), 1, _MOST_EXTRA_POINTS))


def side_by_side(blocks: tuple) -> Any:
    """The outcomes' design matrices as one, with their leading axes broadcast."""
    xp, leading = namespace(*blocks), np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return xp.concatenate([xp.broadcast_to(block, (*leading, block.shape[-1])) for block in blocks], axis=-1)


def arrange(x: tuple, y: Array | np.ndarray, weights: Array | np.ndarray, dtype: type) -> Tiles:
    """Lay out a stack of data sets, given as NumPy or JAX arrays whose axes are (sets, rows, ...)."""
    xp = y.__array_namespace__()
    _, n, size = y.shape
    count = math.ceil(n / _TILE)
    width = _VECTOR * math.ceil(n / count / _VECTOR)

    def tiled(values: Array | np.ndarray, fill: float = 0) -> Array:
        padded = xp.pad(values, [(0, 0), (0, count * width - n), (0, 0)], constant_values=fill)
        return padded.reshape(len(values), count, width, values.shape[2]).swapaxes(2, 3)

    return Tiles(
        tiled(side_by_side(x).astype(dtype)),
        tiled(y.astype(np.int32), -1),
        tiled(weights.astype(dtype)[..., None])[:, :, 0],
        tiled(np.random.default_rng(0).random((1, n, size - 1)).astype(dtype)),
    )


def _log_probabilities(tile: Tiles, lattice: Array, point: Point) -> Float[Array, " rows"]:
    betas, cutpoints, correlation = (part.astype(tile.shifts.dtype) for part in point)
    # Products with indicators stand in for gathers, whose gradients are slow scatters.
    levels = np.arange(cutpoints.shape[1] + 1, dtype=np.int32)
    indicators = (tile.y[:, None] == levels[:, None]).astype(betas.dtype)
    below, above = (
        matmul(cutpoints[:, None], part)[:, 0] for part in (indicators[:, 1:], indicators[:, :-1])
    )
    lower, upper = (
        jnp.where(tile.y < 1, -FAR, below),
        jnp.where((tile.y < 0) | (tile.y == levels[-1]), FAR, above),
    )
    means = matmul(betas, tile.x)
    return _ghk.on_points(lattice, tile.shifts, lower - means, upper - means, correlation)


def log_probabilities(tiles: Tiles, lattice: Array, point: Point) -> Float[Array, "tiles rows"]:
    """Each row's log probability."""
    return jax.lax.map(lambda tile: _log_probabilities(tile, lattice, point), tiles)


@jax.custom_jvp
def log_likelihood(tiles: Tiles, lattice: Array, point: Point) -> Float[Array, ""]:
    """Sums within a tile are in the rows' precision; across tiles, float64."""
    return (tiles.weights * log_probabilities(tiles, lattice, point)).sum(axis=1).astype(float).sum()


# The gradient is finished tile by tile, so that nothing is stored for each row.
@log_likelihood.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    tiles, lattice, point = primals

    def total(point: Point, tile: Tiles) -> Array:
        return (tile.weights * _log_probabilities(tile, lattice, point)).sum()

    values, gradients = jax.lax.map(lambda tile: jax.value_and_grad(total)(point, tile), tiles)
    changes = (
        jnp.sum(part.sum(axis=0) * tangent) for part, tangent in zip(gradients, tangents[2], strict=True)
    )
    return values.astype(float).sum(), jnp.asarray(sum(changes), float)


_jitted = jit_whole_loops(log_probabilities)


def _simulate(tiles: Tiles, pieces: Float[np.ndarray, "pieces outcomes-1 points"], point: Point) -> float:
    """The log likelihood on a lattice that is given in pieces, so that one program serves any size."""
    # Every call has the same dtypes, so that the program is compiled once.
    parts = np.array([_jitted(tiles, piece, point) for piece in pieces.astype(tiles.shifts.dtype)], float)
    return float((np.asarray(tiles.weights) * (np.logaddexp.reduce(parts) - np.log(len(parts)))).sum())


def refined(tiles: Tiles, lattice: Array, points: list[Point], seed: int, replicate: int) -> np.ndarray:
    """The log likelihood on a finer lattice, with shifts that are new for each `replicate`."""
    size, n_points = lattice.shape
    pieces = np.stack(np.split(_ghk.lattice(_FINER * n_points, size), _FINER, axis=1))
    shifts = np.random.default_rng([seed, replicate, 1]).random(tiles.shifts.shape)
    tiles = jax.device_put(tiles._replace(shifts=shifts.astype(tiles.shifts.dtype)))  # type: ignore[arg-type]
    return np.array([_simulate(tiles, pieces, point) for point in points])


def simulation_error(tiles: Tiles, lattice: Array, points: list[Point], seed: int) -> SimulationError:
    """The error of `log_likelihood`, from `2 * REPLICATES` posterior draws.

    The two draws of a pair share the finer simulator's own error, which so drops out of the spread.
    """
    tiles = jax.device_put(tiles)
    pairs = [points[replicate::REPLICATES] for replicate in range(REPLICATES)]
    coarse = [[_simulate(tiles, np.asarray(lattice)[None], point) for point in pair] for pair in pairs]
    errors = np.array([refined(tiles, lattice, pair, seed, i) for i, pair in enumerate(pairs)]) - coarse
    se = errors.mean(axis=1).std(ddof=1) / np.sqrt(REPLICATES)
    return SimulationError(errors.mean(), se, np.sqrt(errors.var(axis=1, ddof=1).mean()))
