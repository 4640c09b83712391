"""Samples a batch of problems in NumPy, in groups that share each call's overhead, on every core."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ordqr_jax._engine.host import regression
from ordqr_jax._engine.host.accuracy import Accuracy, measure
from ordqr_jax._engine.host.approximation import approximate
from ordqr_jax._engine.host.chains import Chains
from ordqr_jax._engine.host.proposals import Tuning, log_weights, propose, random_bits, refine
from ordqr_jax._engine.host.ridge import Ridge, trace
from ordqr_jax._engine.host.target import Target
from ordqr_jax._engine.host.warp import Warp
from ordqr_jax._engine.pilot import (
    FIRST_HEAVY_SHARE,
    GOOD_EFFICIENCY,
    NORMAL_EFFICIENCY,
    Pilot,
    Proposal,
    judge,
    run_pilot,
)
from ordqr_jax._engine.result import Progress
from ordqr_jax._numerics.arrays import concatenated, put, subset
from ordqr_jax._numerics.cores import n_cores, on_cores

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# A chain advances by at most this many draws before every other has, so Ctrl-C leaves them equally long.
_SEGMENT = 12_288
# Proposals times their dimension in one task. More leave the cache, and fewer wait on Python.
_NUMBERS_AT_ONCE = 2**17
_PILOT_STREAM = 1
# With this many rows a link's shapes may be so well known that their ridge is straight.
_ROWS_THAT_FIX_SHAPES = 2**14
# The draws in a ridge's pilot, and in a second one if that fails.
_RIDGE_PILOTS = (384, 1536)
# The share of heavy tails that a ridge tries first. If it will do, it gives a quarter more effective draws.
_LIGHT_RIDGE_SHARE = 0.25


class Prepared(NamedTuple):
    tuning: Tuning
    pilot: Pilot
    found_mode: Bool[np.ndarray, " problems"]


def _groups(count: int, most: int) -> list[np.ndarray]:
    """Groups of about equal size, and enough of them for every core."""
    return np.array_split(
        np.arange(count), min(count, n_cores() * math.ceil(count / max(most, 1) / n_cores()))
    )


def prepare(target: Target, draws: int, exact: bool) -> Prepared:
    """The stand-in and the proposal for so many draws. With `exact`, the stand-in settles nothing."""
    if not target.model.n_shapes:
        return _around_modes(target, draws, exact)
    if target.n_rows < _ROWS_THAT_FIX_SHAPES:
        return _along_ridges(target)
    usual = _around_modes(target, draws, exact)
    usual = usual._replace(tuning=usual.tuning._replace(curves=np.full(target.count, None)))
    if not (curved := np.flatnonzero(~usual.pilot.fits_well(GOOD_EFFICIENCY))).size:
        return usual
    other = _along_ridges(target[curved])
    tuning = other.tuning._replace(stand_in=subset(usual.tuning.stand_in, curved))
    return put(usual, curved, other._replace(tuning=tuning))


@np.errstate(all="ignore")
def along_curve(
    target: Target, curve: Ridge | Warp | None, pilots: tuple[int, ...], heavy_share: float = 1.0
) -> Prepared:
    """For one problem: the first of the pilots, with these numbers of draws, that it passes, or the last."""
    size = target.model.start(target.for_points).shape[-1]
    proposal = Proposal(np.zeros((1, size)), np.eye(size)[None], np.full(1, heavy_share))
    tuning = Tuning(proposal, None, Accuracy.of_none(), np.array([curve]))
    for round_number, length in enumerate(pilots):
        weights = np.full((1, length), np.nan)
        if curve:
            bits = random_bits([[target.generator(0, _PILOT_STREAM, round_number)]], length, tuning.noises)
            proposed = propose(target, tuning, bits)
            refine(target, tuning, proposed, np.isinf(proposed.slack))
            weights = log_weights(proposed)
        if (pilot := judge(proposal, weights)[0]).fits_well():
            break
    return Prepared(tuning, pilot, np.array([curve is not None]))


def _along_ridges(target: Target) -> Prepared:
    def of_one(own: Target, ridge: Ridge | None) -> Prepared:
        light = along_curve(own, ridge, _RIDGE_PILOTS[:1], _LIGHT_RIDGE_SHARE)
        return light if light.pilot.fits_well(NORMAL_EFFICIENCY) else along_curve(own, ridge, _RIDGE_PILOTS)

    @np.errstate(all="ignore")
    def of_group(problems: np.ndarray) -> Prepared:
        own = target[problems]
        return concatenated([of_one(own[[i]], ridge) for i, ridge in enumerate(trace(own))])

    return concatenated(on_cores(of_group, _groups(target.count, min(2**15 // target.n_rows, 64))))


def _around_modes(target: Target, draws: int, exact: bool) -> Prepared:
    @np.errstate(all="ignore")
    def of_group(problems: np.ndarray) -> Prepared:
        own = target[problems]
        approximation = (regression.approximate if own.model.by_values else approximate)(own)
        stand_in, accuracy = approximation.stand_in, measure(own, approximation, draws)

        def draw(
            trial: Proposal, chosen: np.ndarray, round_number: int, length: int
        ) -> tuple[np.ndarray, ...]:
            tuning, some = subset(Tuning(trial, stand_in, accuracy), chosen), own[chosen]
            generators = [[own.generator(i, _PILOT_STREAM, round_number)] for i in chosen]
            proposed = propose(some, tuning, random_bits(generators, length, trial.mean.shape[1]))
            refine(some, tuning, proposed, np.isinf(proposed.slack))
            return proposed.standard.mT, log_weights(proposed)

        first = Proposal(approximation.mean, approximation.scale, np.full(own.count, FIRST_HEAVY_SHARE))
        pilot = run_pilot(draw, first)
        used = (
            concatenated([Accuracy.of_none()] * own.count)._replace(error=accuracy.error)
            if exact
            else accuracy
        )
        return Prepared(Tuning(pilot.proposal, stand_in, used), pilot, approximation.found)

    return concatenated(on_cores(of_group, _groups(target.count, min(2**15 // target.n_rows, 64))))


def sample(
    target: Target,
    tuning: Tuning,
    problems: np.ndarray,
    warmup: int,
    draws: np.ndarray,
    progress: Progress | None,
) -> tuple[Float[np.ndarray, " problems"], int]:
    """Fills `draws[problems]`. Gives their acceptance, and the chains' length, which Ctrl-C cuts short."""
    _, chains, length, _ = draws.shape
    total, size = warmup + length, tuning.proposal.mean.shape[1]
    segment = math.ceil(total / math.ceil(total / _SEGMENT))
    lanes = max(1, _NUMBERS_AT_ONCE // (segment * size))
    together = min(lanes, chains)
    if len(problems) == 1 and together < chains:
        # Threads gain only on long operations, so a lone problem's are longer than the cache would like.
        together = min(4 * lanes, math.ceil(chains / n_cores()))
    tasks = [
        (own, Chains(target[own], subset(tuning, own), range(first, min(first + together, chains))))
        for own in (problems[group] for group in _groups(len(problems), max(lanes // together, 1)))
        for first in range(0, chains, together)
    ]
    moves, kept = np.zeros((len(draws), chains)), 0
    try:
        for start in range(0, total, segment):
            count = min(segment, total - start)
            skipped, end, moved_now = min(max(warmup - start, 0), count), start + count - warmup, moves.copy()

            def advance(task: tuple[np.ndarray, Chains]) -> None:
                own, numbers = task[0], slice(task[1].numbers.start, task[1].numbers.stop)
                values, moved = task[1].advance(count)  # noqa: B023
                draws[own, numbers, kept : max(end, 0)] = values[:, :, skipped:]  # noqa: B023
                moved_now[own, numbers] += moved[..., skipped:].sum(axis=2)  # noqa: B023

            wave = 16 * n_cores()
            for first in range(0, len(tasks), wave):
                on_cores(advance, tasks[first : first + wave])
                if first + wave >= len(tasks):
                    moves, kept = moved_now, max(end, 0)
                if progress:
                    progress((start + count * min(1, (first + wave) / len(tasks))) / total)
    except KeyboardInterrupt:
        if not kept:
            raise
    return moves[problems].mean(axis=1) / kept, kept
