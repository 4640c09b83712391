"""HMC in NumPy, on one problem's warped coordinates. On a survey it ends before a program would compile."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ordqr_jax._engine.host.gradient import Gradient
from ordqr_jax._engine.host.target import Target
from ordqr_jax._engine.host.warp import Warp
from ordqr_jax._engine.methods import metric
from ordqr_jax._engine.result import Progress, Run
from ordqr_jax._numerics import leapfrog
from ordqr_jax._numerics.arrays import subset

if TYPE_CHECKING:
    from jaxtyping import Float

_TUNING_STREAM, _CHAIN_STREAM = 3, 4
# The rough cost of a leapfrog's calls, however few rows there are.
_OVERHEAD_NANOSECONDS = 3e5


class Walkers(NamedTuple):
    standard: Float[np.ndarray, "walkers dimension"]
    position: Float[np.ndarray, "walkers dimension"]
    log_density: Float[np.ndarray, " walkers"]
    gradient: Float[np.ndarray, "walkers dimension"]


class HostHmc:
    @np.errstate(all="ignore")
    def __init__(self, target: Target, warp: Warp) -> None:
        self.target, self.warp, self.gradient = target, warp, Gradient(target)
        self.metric = metric.Metric(np.eye(warp.size), leapfrog.QUARTER_TURN, leapfrog.QUARTER_TURN)
        self.step_size = warp.size**-0.25

    def seconds(self, chains: int, iterations: int) -> float:
        """A rough figure from sizes alone, so that no choice that rests on it depends on a clock."""
        count = leapfrog.count_and_angle(self.step_size, self.metric.path_length, 0.5)[0]
        return 1e-9 * iterations * count * (_OVERHEAD_NANOSECONDS + chains * self.gradient.nanoseconds)

    @np.errstate(all="ignore")
    def tune(self, chains: int, iterations: int, most_seconds: float) -> bool:
        """False, as soon as it shows, if so many chains and iterations would take longer than that."""
        if self.seconds(chains, iterations) > most_seconds:
            return False
        generator = self.target.generator(0, _TUNING_STREAM)
        self.walkers = self._at(metric.START_SPREAD * generator.normal(size=(metric.WALKERS, self.warp.size)))
        for window, length in enumerate(metric.WINDOWS, 1):
            is_last, seen = window == len(metric.WINDOWS), []
            for number in range(length):
                # The step dips for a while after each change of the metric.
                if self.seconds(chains, iterations) > 3 * most_seconds:
                    return False
                self.walkers, rate, _ = self._move(self.walkers, [generator] * metric.WALKERS)
                step_size = leapfrog.adapted(self.step_size, rate.mean(), metric.gain(number, is_last))
                self.step_size = min(step_size, self.metric.longest_step)
                seen.append((self.walkers.standard, self.walkers.gradient))
            positions, gradients = np.concatenate(seen[metric.SETTLING :], axis=1)
            if not np.isfinite(gradients).all():
                return False
            if not is_last:
                kept = np.ones(len(positions))
                self.metric = metric.remeasured(self.metric, positions, gradients, kept, np.linalg.eigh)
        return self.seconds(chains, iterations) <= most_seconds

    @np.errstate(all="ignore")
    def sample(self, chains: int, warmup: int, length: int, progress: Progress | None) -> Run:
        """The chains start where the tuning's walkers ended. Ctrl-C cuts them short."""
        generators = [self.target.generator(0, _CHAIN_STREAM, number) for number in range(chains)]
        walkers, kept = subset(self.walkers, np.arange(chains) % metric.WALKERS), []
        try:
            for number in range(warmup + length):
                walkers, rate, is_divergent = self._move(walkers, generators)
                if number >= warmup:
                    kept.append((walkers.position, rate, is_divergent))
                if progress and number % 64 == 63:
                    progress(number / (warmup + length))
        except KeyboardInterrupt:
            if not kept:
                raise
        positions, rates, divergent = (np.stack(each, axis=1) for each in zip(*kept, strict=True))
        draws = self.target.model.report(self.target.for_points, positions.reshape(1, -1, self.warp.size))
        return Run(
            draws.reshape(1, chains, len(kept), -1),
            rates.mean()[None],
            ("hmc",),
            np.ones(1, bool),
            interrupted=len(kept) < length,
            divergences=divergent.sum()[None],
        )

    def _at(self, standard: np.ndarray) -> Walkers:
        positions, slopes, curvatures = (each.T for each in self.warp(standard.T))
        values, gradients = self.gradient(positions)
        gradients = gradients @ self.warp.axes * slopes + curvatures / slopes
        return Walkers(standard, positions, values + np.log(slopes).sum(axis=1), gradients)

    def _move(
        self, start: Walkers, generators: list[np.random.Generator]
    ) -> tuple[Walkers, np.ndarray, np.ndarray]:
        """The walkers after one path each, its chance of acceptance, and whether it diverged."""
        momentum = np.array([each.normal(size=self.warp.size) for each in generators])
        jitter, height = np.array([each.random(2) for each in generators]).T
        count, angle = leapfrog.count_and_angle(self.step_size, self.metric.path_length, jitter[:, None])
        (kick, drift), scale, end = leapfrog.leapfrog_lengths(angle), self.metric.scale, start
        energy = (momentum**2).sum(axis=1) / 2 - start.log_density
        for _ in range(count):
            momentum += kick * (end.gradient @ scale)
            end = self._at(end.standard + drift * (momentum @ scale.T))
            momentum += kick * (end.gradient @ scale)
        rate, is_divergent = leapfrog.verdict((momentum**2).sum(axis=1) / 2 - end.log_density - energy)
        pairs = zip(end, start, strict=True)
        return Walkers(*(np.where(height < rate, new.T, old.T).T for new, old in pairs)), rate, is_divergent
