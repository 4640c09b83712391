"""Measures the stand-in against the exact likelihood, and decides which accept decisions it may settle.

An error of sd `e` in the log likelihood moves a posterior mean by at most about `e` posterior sds. A decision
that is closer than `k` such errors is settled on finer values, and in the end exact ones, so only the error
beyond that margin can change the chain. `k` is the least that leaves under a quarter of the Monte Carlo
error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ordqr_jax._engine.host.approximation import Approximation, linearised
from ordqr_jax._engine.host.target import Target
from ordqr_jax._likelihood import finer
from ordqr_jax._likelihood.rows import Span
from ordqr_jax._numerics.arrays import subset

if TYPE_CHECKING:
    from jaxtyping import Float

SHARE_OF_MONTE_CARLO_ERROR = 0.25
# Exact evaluations: ordinary draws, draws far out, and pairs far along the most skewed directions.
_ORDINARY, _FAR_OUT, _SKEWED = 64, 16, 8
# The skewed probes lie this many sds out, and stand for this share of the posterior each.
_PROBE_DISTANCE, _PROBE_SHARE = 3.5, 1e-3
# The error's sd comes from few draws, so it is taken to be this much larger.
_CAUTION = 1.2
# Past the first error, so many decisions are close that the stand-in saves little. Past the second, it
# cannot even tell which of two proposals is the better.
_USEFUL, _INFORMATIVE = 0.1, 1.0
_MARGINS = np.append(np.arange(0, 6, 0.1), np.arange(6, 16))
# For each margin k, the mean square of a standard normal's excess over k.
_EXCESS = np.array(
    [
        (1 + k * k) * math.erfc(k / 2**0.5) - 2 * k * math.exp(-k * k / 2) / (2 * math.pi) ** 0.5
        for k in _MARGINS
    ]
)
_STREAM = 0
# The two stand-ins' errors are nearly independent, so they share the square of the bias.
_FINER_SHARE = 0.25


@dataclass(frozen=True)
class Refinement:
    """One problem's finer stand-in, with its own offset and margin."""

    stand_in: finer.Finer
    offset: float
    margin: float


class Accuracy(NamedTuple):
    # Exact less stand-in, on average.
    offset: Float[np.ndarray, " problems"]
    # The error's sd at an ordinary distance from the centre.
    error: Float[np.ndarray, " problems"]
    # How close a decision must be to need exact values there. It is infinite if all do.
    margin: Float[np.ndarray, " problems"]
    # For each problem, None or a `Refinement`, which close decisions try before the exact likelihood.
    refinements: np.ndarray

    @staticmethod
    def of_none() -> Accuracy:
        """For one problem without a stand-in."""
        return Accuracy(np.zeros(1), np.full(1, np.inf), np.full(1, np.inf), np.full(1, None))

    @property
    def can_skew(self) -> np.ndarray:
        return self.error < _INFORMATIVE

    @property
    def is_used(self) -> np.ndarray:
        return np.isfinite(self.margin) | self.refinements.astype(bool)

    @property
    def exact_share(self) -> np.ndarray:
        """Roughly how many of the draws are scored exactly."""
        margin = [own.margin if own else m for own, m in zip(self.refinements, self.margin, strict=True)]
        return np.minimum(3 * np.array(margin) + 0.005, 1)


def farthest(dimension: int) -> float:
    """The square distance that 1 in 2,000 normal draws exceeds. The polynomial is not trusted beyond it."""
    return dimension + 3.3 * math.sqrt(2 * dimension) + 6.6


def growth(squares: np.ndarray, dimension: int) -> np.ndarray:
    """How the error, which is mostly quartic, grows with the square distance from the centre."""
    return ((squares + dimension) / (2 * dimension)) ** 2


def measure(target: Target, approximation: Approximation, draws: int) -> Accuracy:
    """For a fit of this many draws in all. Their number is never below their effective number."""
    mean, scale, stand_in, found = approximation
    size, random = mean.shape[1], _ORDINARY + _FAR_OUT
    standard = np.stack(
        [target.generator(i, _STREAM).normal(size=(random, size)) for i in range(target.count)]
    )
    outer = standard[:, _ORDINARY:]
    outer *= np.sqrt(np.linspace(1.5 * size, farthest(size), _FAR_OUT) / (outer**2).sum(axis=2))[..., None]
    standard = np.concatenate([standard, _skewed_probes(target, approximation)], axis=1)
    positions = (mean[..., None] + scale @ standard.mT).mT
    cheap, squares = target.approximate(stand_in, positions)
    exact, sizes = target.log_likelihood(positions), growth(squares, size)
    limit = SHARE_OF_MONTE_CARLO_ERROR**2 / draws
    offset, error, margin = _judge(exact - cheap, sizes, (1 - _FINER_SHARE) * limit)
    accuracy = Accuracy(offset, error, np.where(found, margin, np.inf), np.full(target.count, None))

    if target.model.by_values:
        return accuracy
    likelihood, rows = target.model.likelihood, target.n_rows
    saving = accuracy.exact_share * draws * rows * likelihood.cost * found * accuracy.can_skew
    for i in np.flatnonzero(saving > finer.nanoseconds_to_build(likelihood, rows, size)):
        own = target[[i]]
        built = finer.build(
            likelihood, Span.of(own.problem.rows), own.problem.quantile, subset(stand_in, np.array([i]))
        )
        values = finer.evaluate_finer(likelihood, built, own.points(positions[[i]])[0])[0]
        offset, _, margin = _judge(exact[[i]] - values, sizes[[i]], _FINER_SHARE * limit)
        if margin[0] < accuracy.margin[i] / 2:
            accuracy.refinements[i] = Refinement(built, offset[0], margin[0])
    return accuracy


def _judge(errors: np.ndarray, sizes: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A stand-in's offset, its error, and the margin that keeps the square of the bias under the limit."""
    random = _ORDINARY + _FAR_OUT
    offset = np.average(errors[:, :_ORDINARY], axis=1, weights=sizes[:, :_ORDINARY] ** -2.0 + 1e-300)
    errors = np.abs(errors - offset[:, None])
    squared = (errors / sizes) ** 2
    error = _CAUTION * np.sqrt(np.maximum(squared[:, :_ORDINARY].mean(1), squared[:, :random].mean(1)))
    error = np.where(np.isfinite(errors).all(axis=1) & np.isfinite(error), error, np.inf)

    # The square of the bias that each margin allows: from errors taken as normal, and from the probes.
    margins = error[:, None] * _MARGINS
    allowed = (error**2 * (sizes[:, :_ORDINARY] ** 2).mean(axis=1))[:, None] * _EXCESS
    beyond = errors[:, None, random:] - margins[..., None] * sizes[:, None, random:]
    allowed += _PROBE_SHARE * (np.maximum(beyond, 0) ** 2).sum(axis=2)
    margin = np.where(allowed < limit, margins, np.inf).min(axis=1)
    return np.where(np.isfinite(offset), offset, 0), error, np.where(error < _USEFUL, margin, np.inf)


def _skewed_probes(target: Target, approximation: Approximation) -> np.ndarray:
    """A parameter that rests on a few rows has an error of its own, which random draws would rarely meet."""
    mean, scale, stand_in, _ = approximation
    size = mean.shape[1]
    # The cubic's coordinates are those of the step before last, so its directions are turned into `scale`'s.
    turn = stand_in.standardiser @ linearised(target, mean, scale)[1].mT
    loadings = np.nan_to_num(turn.mT @ stand_in.cubic, posinf=0, neginf=0)
    directions = np.linalg.eigh(loadings @ loadings.mT)[1].mT[:, -min(size, _SKEWED) :]
    return _PROBE_DISTANCE * np.concatenate([directions, -directions], axis=1)
