"""Proposals, and their weights by the stand-in.

A draw from a symmetric law is kept or reflected through the mean, with odds equal to the ratio of the
stand-in's densities at the two. That gives the proposal the posterior's skew, with a density known exactly.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._engine.host.accuracy import Accuracy, farthest, growth
from ordqr_jax._engine.host.ridge import Ridge
from ordqr_jax._engine.host.target import Target
from ordqr_jax._engine.host.warp import Warp
from ordqr_jax._engine.pilot import Proposal, degrees_of_freedom
from ordqr_jax._likelihood.finer import evaluate_finer
from ordqr_jax._likelihood.stand_in import StandIn
from ordqr_jax._numerics.arrays import concatenated, subset

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# A limit on the log odds keeps a wrong polynomial from emptying one tail of the proposal.
_MOST_LOG_ODDS = 2.5


class Tuning(NamedTuple):
    proposal: Proposal
    stand_in: StandIn | None
    accuracy: Accuracy
    # For each problem, None, a `Ridge` or a `Warp`. With one, `proposal` is the identity, and all is exact.
    curves: np.ndarray | None = None

    @property
    def noises(self) -> int:
        """The dimension to give to `random_bits`. A curve may take a few more bits, for a table."""
        return self.proposal.mean.shape[1] + 2 * (self.curves is not None)

    @property
    def is_curved(self) -> np.ndarray:
        return np.zeros(len(self.proposal.mean), bool) if self.curves is None else self.curves.astype(bool)


class Proposed(NamedTuple):
    """The last axis runs over the proposals. A weight is `log_likelihood + rest`."""

    standard: Float[np.ndarray, "problems dimension points"]
    log_likelihood: Float[np.ndarray, "problems points"]
    # The log prior, less the log density of the proposal.
    rest: Float[np.ndarray, "problems points"]
    # How far `log_likelihood` may be from exact: 0 if it is, and infinite if it must be made so.
    slack: Float[np.ndarray, "problems points"]
    # The log of a uniform draw, for the accept decision.
    height: Float[np.ndarray, "problems points"]
    # Whether it has gone beyond the first stand-in.
    is_refined: Bool[np.ndarray, "problems points"]


def uniforms_for(dimension: int) -> int:
    """How many uniform draws a proposal takes. It is even."""
    return 2 * math.ceil((3 + dimension + dimension % 2 + degrees_of_freedom(dimension) // 2) / 2)


def random_bits(generators: list[list[np.random.Generator]], length: int, dimension: int) -> np.ndarray:
    """Whole numbers, as (problems, points, uniforms), for `length` proposals from each generator."""
    width = uniforms_for(dimension)
    raw = [[each.bit_generator.random_raw(length * width // 2) for each in own] for own in generators]
    return np.array(raw).view(np.uint32).reshape(len(generators), -1, width)


def positions_of(proposal: Proposal, standard: np.ndarray) -> np.ndarray:
    return (proposal.mean[..., None] + proposal.scale @ standard).mT


def propose(target: Target, tuning: Tuning, bits: np.ndarray) -> Proposed:
    if tuning.curves is None:
        return _reflected(target, tuning, bits)
    parts = [
        _along_curve(target[[i]], curve, tuning.proposal.heavy_share[[i]], bits[[i]])
        if curve
        else _reflected(target[[i]], subset(tuning, np.array([i])), bits[[i]])
        for i, curve in enumerate(tuning.curves)
    ]
    return concatenated(parts)


def _symmetric(bits: np.ndarray, heavy_share: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """Normal or Student-t draws, their log density, and two uniform draws to spare for each."""
    half, df = math.ceil(size / 2), degrees_of_freedom(size)
    # Strictly inside (0, 1), with the fine steps near 0 that the normal's tails are made from.
    uniforms = bits[..., : 3 + 2 * half].mT.astype(np.float32, order="C")
    uniforms += 0.5
    uniforms *= (1 - 2.0**-23) / 2**32
    radii, angles = np.sqrt(-2 * np.log(uniforms[:, 3 : 3 + half])), 2 * np.pi * uniforms[:, 3 + half :]
    standard = np.concatenate([radii * np.cos(angles), radii * np.sin(angles)], axis=1)[:, :size]
    # For an even df, a chi-square is a sum of exponentials.
    heavy = uniforms[:, 0] < heavy_share[:, None]
    chi_square = -2 * np.log((bits[heavy][:, -(df // 2) :] + 0.5) / 2**32).sum(axis=1)
    stretch = np.ones(heavy.shape)
    stretch[heavy] = np.sqrt(df / chi_square)
    standard = standard * stretch[:, None]
    squares = np.einsum("pdn,pdn->pn", standard, standard)
    return standard, _log_symmetric(squares, heavy_share[:, None], size, df), uniforms[:, 1], uniforms[:, 2]


def _along_curve(target: Target, curve: Ridge | Warp, heavy_share: np.ndarray, bits: np.ndarray) -> Proposed:
    """For one problem. Every proposal is left to be scored exactly."""
    shapes, size = curve.n_shapes, curve.size
    standard, log_symmetric, spare, height = _symmetric(bits[..., shapes + 1 :], heavy_share, size)
    uniforms = np.vstack([spare, (bits[0, :, : shapes + 1].T + 0.5) / 2**32])
    positions, log_density = curve.draw(standard[0], uniforms)
    rest = target.log_prior(positions.T[None]) - log_symmetric - log_density
    return Proposed(
        positions[None],
        np.zeros(rest.shape),
        rest,
        np.full(rest.shape, np.inf),
        np.log(height),
        np.zeros(rest.shape, bool),
    )


def _reflected(target: Target, tuning: Tuning, bits: np.ndarray) -> Proposed:
    (mean, scale, heavy_share), stand_in, accuracy, _ = tuning
    assert stand_in is not None
    size = mean.shape[1]
    standard, log_symmetric, side_draw, height = _symmetric(bits, heavy_share, size)
    moves = scale @ standard
    sides = [(mean[..., None] + moves).mT, (mean[..., None] - moves).mT]
    (values, squares), priors = (
        zip(*(target.approximate(stand_in, side) for side in sides), strict=True),
        [target.log_prior(side) for side in sides],
    )
    log_odds = np.clip(values[0] + priors[0] - values[1] - priors[1], -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    log_odds[np.isnan(log_odds) | ~accuracy.can_skew[:, None]] = 0
    chance = 1 / (1 + np.exp(-log_odds))
    kept = side_draw < chance
    value, square, prior = (np.where(kept, first, second) for first, second in (values, squares, priors))
    standard *= (2.0 * kept - 1)[:, None]

    slack = _slack(accuracy.margin[:, None], value, square, size)
    rest = prior - log_symmetric - _log_reflection(chance, kept)
    return Proposed(
        standard, value + accuracy.offset[:, None], rest, slack, np.log(height), np.zeros(rest.shape, bool)
    )


def _slack(margin: Any, values: np.ndarray, squares: np.ndarray, size: int) -> np.ndarray:
    slack = margin * growth(squares, size)
    slack[~(squares < farthest(size)) | ~np.isfinite(values + slack)] = np.inf
    return slack


def _log_reflection(chance: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """A point is reached by keeping it or by reflecting its opposite, and both have the same chance."""
    return np.log(2 * np.abs(chance - ~kept))


def _log_symmetric(squares: np.ndarray, heavy_share: np.ndarray, size: int, df: int) -> np.ndarray:
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df / 2)
    log_t = constant - (df + size) / 2 * np.log1p(squares / df)
    return log_t + np.log(heavy_share + (1 - heavy_share) * np.exp(-squares / 2 - log_t))


def refine(target: Target, tuning: Tuning, proposed: Proposed, chosen: np.ndarray) -> None:
    """Give the chosen proposals better values, in place: the finer stand-in's, or else exact ones."""
    proposal = tuning.proposal
    if not chosen.any():
        return
    problems, numbers = np.nonzero(chosen)
    # Each problem's choices, padded to the same number.
    counts = chosen.sum(axis=1)
    places = np.arange(len(numbers)) - (np.cumsum(counts) - counts)[problems]
    standard = np.zeros((len(chosen), proposal.mean.shape[1], counts.max()))
    standard[problems, :, places] = proposed.standard[problems, :, numbers]
    points = target.points(positions_of(proposal, standard))[problems, places]
    values, slack = np.empty(len(points)), np.full(len(points), np.inf)
    for i in np.flatnonzero(tuning.accuracy.refinements):
        finer, own = tuning.accuracy.refinements[i], (problems == i) & ~proposed.is_refined[problems, numbers]
        if own.any():
            found, squares = evaluate_finer(target.model.likelihood, finer.stand_in, points[own])
            values[own], slack[own] = (
                found + finer.offset,
                _slack(finer.margin, found, squares, standard.shape[1]),
            )
    rest = np.isinf(slack)
    values[rest], slack[rest] = target.exact(points[rest], problems[rest]), 0
    proposed.log_likelihood[chosen], proposed.slack[chosen], proposed.is_refined[chosen] = values, slack, True


def log_weights(proposed: Proposed) -> np.ndarray:
    total = proposed.log_likelihood + proposed.rest
    total[~np.isfinite(total)] = -np.inf
    return total
