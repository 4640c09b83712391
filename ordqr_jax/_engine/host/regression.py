"""A stand-in for a likelihood that is known only by its values, such as one with integrals in it.

The polynomial is fitted by least squares to exact values around the mode. They come in opposite pairs, so
that the quartic terms, which make most of its error, do not disturb the many cubic ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ordqr_jax._engine.host.approximation import Approximation, newton
from ordqr_jax._engine.host.target import Target
from ordqr_jax._likelihood.stand_in import StandIn, evaluate
from ordqr_jax._numerics.arrays import join, select, stacked

# With more dimensions, a cubic would take about as many exact values as it saves.
_MOST_CUBIC_DIMENSIONS = 19
# Pairs of exact values for each cubic term, and their distance from the mode against the posterior's.
_PAIRS, _WIDER = 1.25, 1.1
# In scoring, a polynomial is used where its errors on other points have an sd below this.
_SCORING_ERROR = 0.05
_HELD_OUT = 64


@dataclass(frozen=True)
class ValueTarget(Target):
    """A point holds the model's features, of which the stand-in is a polynomial, and then the position."""

    @property
    def n_rows(self) -> int:
        return self.problem.weights.shape[-1]

    def points(self, positions: Any) -> np.ndarray:
        return join(self.model.features(self.for_points, positions), positions)

    def exact(self, points: np.ndarray, problems: np.ndarray, rows: Any = None) -> np.ndarray:
        totals, size = np.empty(len(points)), self.problem.guide.mean.shape[-1]
        for problem in np.unique(problems):
            own = problems == problem
            totals[own] = self.model.host_log_likelihoods(select(self.problem, problem), points[own, -size:])
        return totals


def target_of(model: Any, problem: Any, streams: np.ndarray, seed: int) -> Target:
    return (ValueTarget if model.by_values else Target)(model, problem, streams, seed)


def _n_fitted(size: int) -> int:
    if size > _MOST_CUBIC_DIMENSIONS:
        return 2 * math.comb(size + 2, 2)
    return 2 * math.ceil(_PAIRS * (math.comb(size + 2, 3) + size) + 16)


def approximate(target: Target) -> Approximation:
    mean, scale = (
        np.array(np.broadcast_to(part, (target.count, *part.shape[1:]))) for part in target.problem.guide
    )
    half = np.random.default_rng(0).normal(size=(_n_fitted(mean.shape[1]) // 2, mean.shape[1]))
    positions = mean[:, None] + _WIDER * np.vstack([half, -half]) @ scale.mT
    values = target.log_likelihood(positions)
    stand_in = stacked([_fitted(target[[i]], positions[i], values[i]) for i in range(target.count)])
    step, root = newton(target, stand_in, mean, scale)
    # The guide is near the mode already, so a long step is the polynomial's mistake.
    found = (np.linalg.norm(step, axis=1) < 3) & (
        np.abs(np.log(np.linalg.norm(root, axis=1))).max(axis=1) < 1
    )
    step[~found], root[~found] = 0, np.eye(mean.shape[1])
    return Approximation(mean + (scale @ step[..., None])[..., 0], scale @ root, stand_in, found)


def _fitted(target: Target, positions: np.ndarray, values: np.ndarray) -> StandIn:
    """For one problem, without a first axis."""
    size, points = positions.shape[1], target.points(positions[None])[0]
    usable = np.isfinite(values) & np.isfinite(points).all(axis=1)
    positions, points, values = positions[usable], points[usable], values[usable]
    centre = points.mean(axis=0)
    # The combinations of features that best follow the position, made standard.
    features = (points - centre)[:, :-size]
    lengths = np.linalg.norm(features, axis=0) + 1e-300
    lengths[lengths < 1e-9 * np.abs(centre[:-size])] = np.inf
    directions = (features / lengths).T @ np.linalg.qr(positions - positions.mean(axis=0))[0]
    standardiser = np.linalg.pinv(directions) / lengths * math.sqrt(len(values)) * _WIDER
    z = features @ standardiser.T

    gap_weights = target.problem.pooled.counts[0, 1:-1]
    values = values - np.log(np.diff(target.model.likelihood.unflatten(points).cutpoints)) @ gap_weights
    first, second = np.triu_indices(size)
    third, pair = np.nonzero((np.arange(size)[:, None] <= first) & (size <= _MOST_CUBIC_DIMENSIONS))
    pairs = z[:, first] * z[:, second]
    terms = np.column_stack([np.ones(len(z)), z, pairs, z[:, third] * pairs[:, pair]])
    found = np.linalg.solve(terms.T @ terms + 1e-8 * np.eye(terms.shape[1]), (values - values.mean()) @ terms)
    quadratic, cubic = np.zeros((size, size)), np.zeros((size, len(first) * bool(len(pair))), np.float32)
    linear, quadratic[first, second], cubic[third, pair] = np.split(found[1:], [size, size + len(first)])
    return StandIn(centre, np.pad(standardiser, [(0, 0), (0, size)]), linear, quadratic, cubic, gap_weights)


def nearly_exact(target: Target, positions: np.ndarray) -> np.ndarray:
    """One problem's log likelihood at many positions from about its posterior, for averages over them.

    The first and the farthest are exact. So are all, unless a polynomial predicts exact values that it has
    not seen. Its errors have a mean of 0, and so they barely reach DIC or the marginal likelihood.
    """

    def exact(chosen: Any) -> np.ndarray:
        return target.log_likelihood(distinct[None, chosen])[0] if len(chosen) else np.zeros(0)

    # A chain repeats the draws at which it stays.
    is_new = np.append(True, (positions[1:] != positions[:-1]).any(axis=1))
    distinct, size = positions[is_new], positions.shape[1]
    values, count = np.empty(len(distinct)), round(1.3 * _n_fitted(size)) + _HELD_OUT
    unknown = np.ones(len(distinct), bool)
    if len(distinct) > 2 * count:
        seen = np.linspace(0, len(distinct) - 1, count, dtype=int)
        values[seen], unknown[seen] = exact(seen), False
        fitted, held = seen[:-_HELD_OUT], seen[-_HELD_OUT:]
        stand_in = stacked([_fitted(target, distinct[fitted], values[fitted])])
        cheap, squares = (
            part[0] for part in evaluate(target.model.likelihood, stand_in, target.points(distinct[None]))
        )
        near = squares < np.quantile(squares[seen], 0.97)
        errors = (values - cheap)[held[near[held]]]
        if errors.std() < _SCORING_ERROR:
            values[unknown & near] = cheap[unknown & near] + errors.mean()
            unknown &= ~near
    values[unknown] = exact(np.flatnonzero(unknown))
    return values[np.cumsum(is_new) - 1]
