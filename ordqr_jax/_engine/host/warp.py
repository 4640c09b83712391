"""Coordinates in which a posterior with a few lopsided directions is nearly standard normal.

A coefficient that rests on a few rows, as that of a rare category does, is far from normal. If they all have
the highest level, it has a wall on one side and only the prior on the other. Such directions are those of
the rows whose predictors vary most. They become axes, and each axis is bent so that the posterior along it,
through the centre, is standard normal.
"""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._engine.host.approximation import first_guess, linearised, quadratic_step, search
from ordqr_jax._engine.host.gradient import loadings_of
from ordqr_jax._engine.host.target import Target

if TYPE_CHECKING:
    from jaxtyping import Float

    Points = Float[np.ndarray, "dimension points"]

# The standard normal values between which an axis's map is a cubic. Beyond them it is straight.
_KNOTS, _SPACING = np.linspace(-4.5, 4.5, 37, retstep=True)
# Where an axis is first scored, in sds. It reaches far, since a flat side has no true curvature.
_GRID = 1.5 * np.sinh(np.sinh(np.linspace(-2.6, 2.6, 25)))
# In each of so many rounds, so many of an axis's worst intervals are halved.
_ROUNDS, _HALVED = 5, 4
# The log density must fall by this much before an axis ends.
_DEPTH = 15.0
# Rows whose square cosine with an axis is at least this are taken to share it.
_ALIKE = 0.8
# The axes are found anew, up to so many times, while one is so many times as wide as was thought.
_MOST_PASSES, _WIDE = 5, 2.0
_MOST_EDGES = 2**13


@dataclass(frozen=True)
class Warp:
    """One problem's map from about standard normal points to positions, `mean + axes @ bent(points)`."""

    mean: Float[np.ndarray, " dimension"]
    axes: Float[np.ndarray, "dimension dimension"]
    cubics: Float[np.ndarray, "4 dimension intervals"]
    # As a proposal it takes no uniform draws of its own.
    n_shapes = 0

    @property
    def size(self) -> int:
        return len(self.mean)

    def __call__(self, standard: Points) -> tuple[Points, Points, Points]:
        """The positions, and the first and the second derivative of each axis's bend."""
        place, intervals = (standard - _KNOTS[0]) / _SPACING, self.cubics.shape[2]
        inside = np.fmin(np.fmax(place, 0), intervals)
        index = np.minimum(inside.astype(int), intervals - 1)
        a, b, c, d = self.cubics.reshape(4, -1)[:, index + intervals * np.arange(self.size)[:, None]]
        u = inside - index
        slope = b + u * (2 * c + 3 * d * u)
        bent = a + u * (b + u * (c + d * u)) + slope * (place - inside)
        curvature = (2 * c + 6 * d * u) * (place == inside)
        return self.mean[:, None] + self.axes @ bent, slope / _SPACING, curvature / _SPACING**2

    def draw(self, standard: Points, uniforms: np.ndarray) -> tuple[Points, Float[np.ndarray, " points"]]:
        """Positions, and their log density less that of `standard`, up to a constant."""
        positions, slopes, _ = self(standard)
        return positions, -np.log(slopes).sum(axis=0)


@np.errstate(all="ignore")
def find_warp(target: Target) -> Warp | None:
    """For one problem. None if the posterior cannot be followed to its end along some axis."""
    mean, scale = first_guess(target)
    search(target, mean, scale)
    edges = np.concatenate(loadings_of(target)[:2], axis=1)
    edges = edges[:, :: -(-edges.shape[1] // _MOST_EDGES)]
    for number in range(_MOST_PASSES):
        axes = scale[0] @ _widest_first(linearised(target, mean, scale)[1][0] @ edges)
        distances, depths = _profiles(target, mean, axes)
        quantiles = np.array(list(map(_quantiles, distances, depths)))
        below, medians, above = quantiles[:, np.isin(_KNOTS, [-1, 0, 1])].T
        sds = (above - below) / 2
        if number == _MOST_PASSES - 1 or (number and (sds < _WIDE).all()):
            break
        # The search stops at a wall, where a flat side's direction is unclear. So look again away from it.
        is_wide = (sds > _WIDE) | (np.abs(medians) > sds / 2)
        mean, scale = mean + axes @ medians, (axes * sds / np.where(is_wide, 2 * _WIDE, 1))[None]
        step, root = (each[0] for each in quadratic_step(target, mean, scale))
        # Along a flat side the step would lead back to the wall.
        is_curved = np.linalg.norm(root, axis=0) < _WIDE
        mean, scale = mean + scale[0] @ root @ (np.linalg.solve(root, step) * is_curved), scale @ root
    cubics = _monotone_cubics(quantiles)
    return (
        Warp(mean[0], axes, cubics)
        if (depths[:, [0, -1]] > _DEPTH).all() and np.isfinite(cubics).all()
        else None
    )


def _widest_first(loadings: Float[np.ndarray, "dimension edges"]) -> np.ndarray:
    """A rotation, each of whose axes follows the rows that vary most once the earlier axes are held."""
    axes = []
    for _ in loadings:
        variances = np.einsum("de,de->e", loadings, loadings)
        products = loadings[:, variances.argmax()] @ loadings
        axis = loadings @ (products * (products**2 > _ALIKE * variances * variances.max()))
        axes.append(axis := np.nan_to_num(axis / np.linalg.norm(axis)))
        loadings = loadings - np.outer(axis, axis @ loadings)
    return np.linalg.qr(np.transpose(axes))[0]


def _profiles(target: Target, mean: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances along each axis, and how far the log density there is below its greatest."""

    def log_density(distances: np.ndarray) -> np.ndarray:
        positions = (mean + distances[..., None] * axes.T[:, None]).reshape(1, -1, len(axes))
        values = target.log_likelihood(positions) + target.log_prior(positions)
        return np.nan_to_num(values, nan=-1e300, posinf=-1e300, neginf=-1e300).reshape(distances.shape)

    distances = np.tile(_GRID, (len(axes), 1))
    values = log_density(distances)
    for _ in range(_ROUNDS):
        heights = np.maximum(values[:, 1:], values[:, :-1]) - values.max(axis=1, keepdims=True)
        badness = np.exp(heights / 2) * np.minimum(np.abs(np.diff(values)), 3) * np.diff(distances) ** 0.5
        middles = (distances[:, 1:] + distances[:, :-1]) / 2
        middles = np.take_along_axis(middles, np.argsort(-badness)[:, :_HALVED], axis=1)
        distances, values = np.hstack([distances, middles]), np.hstack([values, log_density(middles)])
        order = np.argsort(distances)
        distances, values = (np.take_along_axis(each, order, axis=1) for each in (distances, values))
    return distances, values.max(axis=1, keepdims=True) - values


def _quantiles(distances: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """One axis's quantiles, at the probabilities that the standard normal gives to the knots."""
    fine = np.interp(np.linspace(0, len(distances) - 1, 2000), np.arange(len(distances)), distances)
    density = np.exp(-np.interp(fine, distances, np.minimum(depths, 4 * _DEPTH)))
    mass = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(fine)))
    return np.interp(list(map(NormalDist().cdf, _KNOTS)), mass / mass[-1], fine)


def _monotone_cubics(values: Float[np.ndarray, "dimension knots"]) -> np.ndarray:
    """Each interval's coefficients. A knot's slope is the harmonic mean of its chords', so the map rises."""
    chords = np.diff(values)
    padded = np.pad(chords, [(0, 0), (1, 1)], mode="edge")
    slopes = 2 / (1 / padded[:, 1:] + 1 / padded[:, :-1])
    left, right = slopes[:, :-1], slopes[:, 1:]
    return np.stack([values[:, :-1], left, 3 * chords - 2 * left - right, left + right - 2 * chords])
