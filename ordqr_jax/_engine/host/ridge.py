"""A proposal for a link with shape parameters, whose posterior lies along a curved ridge.

Given the shapes, the other coordinates are nearly normal. So, as in INLA (Rue, Martino and Chopin 2009),
that normal is found at each node of a lattice of shapes, which grows until it encloses their mass. Splines
fill in between the nodes. A proposal takes its shapes from a fine table of their marginal density, and the
rest from the normal that goes with them. The shapes are a position's last coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._engine.host.approximation import first_guess, refine, search
from ordqr_jax._engine.host.target import Target
from ordqr_jax._numerics.arrays import join, subset
from ordqr_jax._numerics.splines import Spline

if TYPE_CHECKING:
    from jaxtyping import Float

# Nodes are this many sds apart at the centre, and farther apart away from it.
_SPACING, _SPREADING = 1.7, 0.04
# A link changes too much between nodes if the sd that spaces them is larger than this.
_WIDEST_SD = 0.2
# A node gets neighbours unless its log mass is this far below the greatest, or half as far for diagonal ones.
_DEPTH = 6.0
# Below this depth a node only marks where the mass ends. Its normal is neither refined nor used.
_ABYSS = 15.0
_MOST_NODES = 250
_CELLS_BETWEEN_NODES = 6
# The table's log density between nodes exceeds theirs by at most this.
_MOST_RISE = 1.0
# The table's log density is multiplied by this, since too wide a proposal costs less than too narrow a one.
_FLATTENING = 0.9
# This share of the shapes comes from a Cauchy law of this scale, so that none is out of reach.
_STRAY_SHARE, _STRAY_SCALE = 0.02, 2.0


@dataclass(frozen=True)
class Ridge:
    """One problem's proposal. The shapes are `centre + axes @ place`."""

    centre: Float[np.ndarray, " shapes"]
    axes: Float[np.ndarray, "shapes shapes"]
    # The number of other coordinates.
    size: int
    # From a place to the rest's normal, as `_packed` lays it out.
    normals: Spline
    # The table: its cells' edges along each axis, and each cell's probability.
    edges: list[np.ndarray]
    masses: np.ndarray

    @property
    def n_shapes(self) -> int:
        return len(self.centre)

    def draw(
        self, standard: Float[np.ndarray, "rest points"], uniforms: Float[np.ndarray, "shapes+2 points"]
    ) -> tuple[Float[np.ndarray, "dimension points"], Float[np.ndarray, " points"]]:
        """Positions, and their log density less that of `standard`."""
        places = self._places(uniforms)
        inside = np.array(
            [np.clip(row, each[0], each[-1]) for row, each in zip(places, self.edges, strict=True)]
        )
        size = self.size
        rest, log_sds, slopes = np.split(self.normals(inside), [size, 2 * size])
        moves, end = np.exp(log_sds) * standard, 0
        rest += moves
        for i in range(1, size):
            rest[i] += np.einsum("dn,dn->n", slopes[end : (end := end + i)], moves[:i])
        log_volume = log_sds.sum(axis=0) + np.linalg.slogdet(self.axes)[1]
        shapes = self.centre[:, None] + self.axes @ places
        return np.vstack([rest, shapes]), self._log_density(places) - log_volume

    def _places(self, uniforms: np.ndarray) -> np.ndarray:
        totals, within = np.cumsum(self.masses), uniforms[2:]
        cells = np.unravel_index(np.searchsorted(totals, uniforms[1] * totals[-1]), self.masses.shape)
        tabled = [e[i] + np.diff(e)[i] * u for e, i, u in zip(self.edges, cells, within, strict=True)]
        return np.where(uniforms[0] < _STRAY_SHARE, _STRAY_SCALE * np.tan(np.pi * (within - 0.5)), tabled)

    def _log_density(self, places: np.ndarray) -> np.ndarray:
        cells = tuple(np.searchsorted(each, row) for each, row in zip(self.edges, places, strict=True))
        tabled = np.pad(self.masses / _volumes(self.edges), 1)[cells]
        stray = (_STRAY_SCALE / np.pi / (_STRAY_SCALE**2 + places**2)).prod(axis=0)
        return np.log((1 - _STRAY_SHARE) * tabled + _STRAY_SHARE * stray)


@dataclass(frozen=True)
class _Given(Target):
    """A batch of posteriors, each given its shapes."""

    shapes: Float[np.ndarray, "problems shapes"]

    def __getitem__(self, index: Any) -> _Given:
        problem, streams = subset(self.problem, index), self.streams[index]
        return _Given(self.model, problem, streams, self.seed, self.shapes[index])

    def points(self, positions: np.ndarray) -> np.ndarray:
        return super().points(join(positions, self.shapes[:, None]))

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        return super().log_prior(join(positions, self.shapes[:, None]))


def trace(target: Target) -> list[Ridge | None]:
    """Each problem's ridge, or None if it cannot be traced."""
    mean, scale = _mode(target)
    lattices = [_Lattice(*each, target.model.n_shapes) for each in zip(mean, scale, strict=True)]
    while growing := [i for i, lattice in enumerate(lattices) if len(lattice.fresh)]:
        shapes, means, scales, floors = map(
            np.concatenate, zip(*(lattices[i].guesses() for i in growing), strict=True)
        )
        owners = np.repeat(growing, [len(lattices[i].fresh) for i in growing])
        given = _Given(target.model, subset(target.problem, owners), target.streams[owners], 0, shapes)
        means = means[np.arange(given.count), given.log_density(means).argmax(axis=1)]
        heights, normals = refine(given, means, scales, floors), _packed(means, scales)
        for i in growing:
            lattices[i].add(heights[owners == i], normals[owners == i])
    return [lattice.ridge() for lattice in lattices]


def _mode(target: Target) -> tuple[np.ndarray, np.ndarray]:
    """A rough normal for all the coordinates. The long first steps hold the shapes, which is cheaper."""
    mean, scale = first_guess(target)
    size = mean.shape[1] - target.model.n_shapes
    given = _Given(target.model, target.problem, target.streams, 0, mean[:, size:])
    search(given, mean[:, :size], scale[:, :size, :size])
    held_mean, held_scale = mean.copy(), scale.copy()
    refine(target, mean, scale, np.full(target.count, -np.inf))
    # Where the data say little about the shapes, Newton's steps can leave the ridge and not return.
    lost = ~(_height(target, mean, scale) > _height(target, held_mean, held_scale) - 1)
    held_scale[:, size:, size:] = _WIDEST_SD * np.eye(target.model.n_shapes)
    mean[lost], scale[lost] = held_mean[lost], held_scale[lost]
    return mean, scale


def _height(target: Target, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The log marginal density of the shapes at a normal's mean, as that normal gives it."""
    shapes = scale[:, -target.model.n_shapes :]
    log_volume = np.linalg.slogdet(scale)[1] - np.linalg.slogdet(shapes @ shapes.mT)[1] / 2
    return target.log_density(mean[:, None])[:, 0] + log_volume


class _Lattice:
    """One problem's nodes, as whole numbers. Each has a log marginal density, its height, and a normal."""

    def __init__(self, mean: np.ndarray, scale: np.ndarray, shapes: int) -> None:
        self.mean, self.size = mean, len(mean) - shapes
        # An upper triangular root, so that the shapes depend on the last coordinates alone.
        self.root = np.asarray(np.linalg.qr(scale[::-1].T, mode="r")).T[::-1, ::-1]
        self.root[:, -shapes:] *= np.minimum(1, _WIDEST_SD / np.abs(self.root.diagonal()[-shapes:]))
        self.centre, self.axes = mean[-shapes:], self.root[-shapes:, -shapes:]
        self.around = self.fresh = np.array(list(product([-1, 0, 1], repeat=shapes)))
        self.nodes, self.heights = self.around[:0], np.zeros(0)
        self.normals = np.zeros((0, self.size * (self.size + 3) // 2))
        self.spline: Spline | None = None

    @property
    def _known(self) -> np.ndarray:
        return self.heights > self.heights.max() - _ABYSS

    @property
    def _depths(self) -> np.ndarray:
        log_masses = self.heights + np.log(_place(self.nodes + 0.5) - _place(self.nodes - 0.5)).sum(axis=1)
        return log_masses.max() - log_masses

    def guesses(self) -> tuple[np.ndarray, ...]:
        """For each fresh node: its shapes, some means, a scale, and the height below which it is unused."""
        places, size = _place(self.fresh), self.size
        if self.spline is None:
            means = self.mean[:size] + places @ self.root[:size, size:].T
            nearby, scales = self.mean[:size], np.tile(self.root[:size, :size], (len(places), 1, 1))
        else:
            distances = ((self.fresh[:, None] - self.nodes) ** 2).sum(axis=2)
            nearest = self.normals[(_DEPTH * distances - self.heights).argmin(axis=1)]
            means, nearby, scales = (
                self.spline(places.T).T[:, :size],
                nearest[:, :size],
                _scales(nearest, size),
            )
        # A search from a wild extrapolation would find a cliff where there is none.
        means = np.stack([nearby + share * (means - nearby) for share in (0, 0.5, 1)], axis=1)
        floor = self.heights.max(initial=-np.inf) - _ABYSS
        return self.centre + places @ self.axes.T, means, scales, np.full(len(places), floor)

    def add(self, heights: np.ndarray, normals: np.ndarray) -> None:
        """Take in the fresh nodes, and choose the next."""
        self.nodes, self.heights = np.vstack([self.nodes, self.fresh]), np.append(self.heights, heights)
        self.normals = np.vstack([self.normals, normals])
        if not self._known.any() or len(self.nodes) > _MOST_NODES:
            self.fresh, self.spline = self.around[:0], None
            return
        self.spline = Spline.through(_place(self.nodes[self._known]).T, self.normals[self._known].T)
        wanted = (self.nodes[:, None] + self.around)[
            self._depths[:, None] * (self.around**2).sum(axis=1) < _DEPTH
        ]
        self.fresh = np.array(sorted(set(map(tuple, wanted.tolist())) - set(map(tuple, self.nodes.tolist()))))

    def ridge(self) -> Ridge | None:
        if self.spline is None:
            return None
        table = _table(self.nodes, self.heights, self.nodes[self._depths < _DEPTH])
        return Ridge(self.centre, self.axes, self.size, self.spline, *table)


def _place(node: np.ndarray) -> np.ndarray:
    return _SPACING * node * (1 + _SPREADING * node**2)


def _packed(means: np.ndarray, scales: np.ndarray) -> Float[np.ndarray, "nodes numbers"]:
    """The mean, and each coordinate's log sd and slopes given those before it. Any values make a normal."""
    roots = np.asarray(np.linalg.qr(scales.mT, mode="r")).mT
    sds = roots.diagonal(axis1=1, axis2=2)
    slopes = (roots / sds[:, None])[:, *np.tril_indices(means.shape[1], -1)]
    return np.hstack([means, np.log(np.abs(sds)), slopes])


def _scales(packed: np.ndarray, size: int) -> np.ndarray:
    roots = np.tile(np.eye(size), (len(packed), 1, 1))
    roots[:, *np.tril_indices(size, -1)] = packed[:, 2 * size :]
    return roots * np.exp(packed[:, None, size : 2 * size])


def _table(nodes: np.ndarray, heights: np.ndarray, live: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The edges and the masses of cells that fill the lattice as far as the live nodes' neighbours."""
    low, steps = nodes.min(axis=0), np.ptp(nodes, axis=0)
    lines = [
        first + np.linspace(0, n, n * _CELLS_BETWEEN_NODES + 1) for first, n in zip(low, steps, strict=True)
    ]
    middles = np.array(np.meshgrid(*[(line[1:] + line[:-1]) / 2 for line in lines], indexing="ij"))
    enclosed = np.zeros(middles.shape[1:], bool)
    for node in (live - low) * _CELLS_BETWEEN_NODES:
        enclosed[tuple(slice(i - _CELLS_BETWEEN_NODES, i + _CELLS_BETWEEN_NODES) for i in node)] = True
    # A spline through the depths themselves would ripple beside a cliff.
    roots = np.sqrt(np.minimum(heights.max() - heights, 10 * _ABYSS) + _DEPTH)
    depths = Spline.through(_place(nodes).T, roots[None])(_place(middles[:, enclosed]))[0] ** 2
    # Nor may it rise far above the highest corner of a cell, as it would where a corner is missing.
    corners = np.abs(middles[:, enclosed, None] - nodes.T[:, None]).max(axis=0) < 1
    depths = np.maximum(depths, np.where(corners, roots**2, np.inf).min(axis=1) - _MOST_RISE)
    edges, masses = [_place(line) for line in lines], np.zeros(enclosed.shape)
    masses[enclosed] = np.exp(-_FLATTENING * depths) * _volumes(edges)[enclosed]
    return edges, masses / masses.sum()


def _volumes(edges: list[np.ndarray]) -> np.ndarray:
    return np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
