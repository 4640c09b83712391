"""Some posteriors of one model, as the NumPy sampler sees them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._likelihood import stand_in as polynomial
from ordqr_jax._likelihood.host import exact_totals
from ordqr_jax._likelihood.rows import Span
from ordqr_jax._likelihood.stand_in import StandIn
from ordqr_jax._numerics.arrays import for_points, join, subset

if TYPE_CHECKING:
    from jaxtyping import Float, UInt32

    Positions = Float[np.ndarray, "problems points dimension"]
    Values = Float[np.ndarray, "problems points"]


@dataclass(frozen=True)
class Target:
    """The model is one whose `on_host` is true, and `problem` is a batch."""

    model: Any
    problem: Any
    streams: UInt32[np.ndarray, "problems 2"]
    seed: int

    def __getitem__(self, index: Any) -> Target:
        if len(index) == self.count and (index == np.arange(self.count)).all():
            return self
        return type(self)(self.model, subset(self.problem, index), self.streams[index], self.seed)

    @property
    def count(self) -> int:
        return len(self.streams)

    @property
    def n_rows(self) -> int:
        return self.problem.rows.x[0, 0].size

    @cached_property
    def for_points(self) -> Any:
        return for_points(self.problem)

    def generator(self, problem: int, *names: int) -> np.random.Generator:
        """It depends on the seed, the problem's stream and the names alone, not on the rest of the batch."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(*self.streams[problem].tolist(), *names))
        return np.random.Generator(np.random.SFC64(sequence))

    def points(self, positions: Positions) -> Float[np.ndarray, "problems points size"]:
        """The likelihood's flat points."""
        return join(*self.model.point(self.for_points, positions))

    def log_prior(self, positions: Positions) -> Values:
        return self.model.log_prior(self.for_points, positions)

    def exact(self, points: np.ndarray, problems: np.ndarray, rows: Span | None = None) -> np.ndarray:
        """The log likelihood of problem `problems[i]` at the flat point `points[i]`."""
        rows = self.problem.rows if rows is None else rows
        return exact_totals(self.model.likelihood, rows, self.problem.quantile, points, problems)

    def log_likelihood(self, positions: Positions, rows: Span | None = None) -> Values:
        points = self.points(positions)
        problems = np.repeat(np.arange(len(points)), points.shape[1])
        return self.exact(points.reshape(len(problems), -1), problems, rows).reshape(points.shape[:2])

    def log_density(self, positions: Positions) -> Values:
        """At a few positions for each problem, which `log_likelihood` would pad to a whole block."""
        likelihood, quantile = self.model.likelihood, self.problem.quantile[:, None, None, None]
        points = likelihood.unflatten(self.points(positions))
        totals = likelihood.span_totals(Span.of(self.problem.rows), quantile, points)
        return np.fmax(totals + self.log_prior(positions), -np.inf)

    def approximate(self, stand_in: StandIn, positions: Positions) -> tuple[Values, Values]:
        """The stand-in for the log likelihood, and the square of each position's distance from its centre."""
        return polynomial.evaluate(self.model.likelihood, stand_in, self.points(positions))
