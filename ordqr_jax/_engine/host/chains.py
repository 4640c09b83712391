"""Metropolis-Hastings over proposals that were all made beforehand."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._engine.host.proposals import (
    Proposed,
    Tuning,
    log_weights,
    positions_of,
    propose,
    random_bits,
    refine,
)
from ordqr_jax._engine.host.target import Target

if TYPE_CHECKING:
    from jaxtyping import Int

_STREAM = 2


class Chains:
    """Some chains, by their numbers, on each of some problems."""

    def __init__(self, target: Target, tuning: Tuning, numbers: range) -> None:
        self.target, self.tuning, self.numbers = target, tuning, numbers
        self.generators = [[target.generator(i, _STREAM, n) for n in numbers] for i in range(target.count)]
        # With no weight, a chain starts at its first proposal.
        shape, size = (target.count, len(numbers)), tuning.proposal.mean.shape[1]
        zeros = np.zeros(shape)
        self.current = Proposed(
            np.zeros((shape[0], size, shape[1])), zeros - np.inf, zeros, zeros, zeros, zeros == 0
        )

    @np.errstate(all="ignore")
    def advance(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """The next draws (problems, chains, length, parameters), and whether each was a move."""
        target, proposal, shape = self.target, self.tuning.proposal, (self.target.count, len(self.numbers))
        fresh = propose(target, self.tuning, random_bits(self.generators, length, self.tuning.noises))
        # Each chain's run of proposals is led by the position that it came with.
        proposed = Proposed(*map(_led_by, self.current, fresh))
        held = settle(target, self.tuning, proposed, length + 1)
        moved = (held == np.arange(held.size)).reshape(*shape, -1)[..., 1:]

        held = (held % proposed.rest.shape[1]).reshape(*shape, -1)
        self.current = Proposed(*(_take(leaf, held[..., -1]) for leaf in proposed))
        positions = positions_of(proposal, proposed.standard)
        parameters = np.ascontiguousarray(target.model.report(target.for_points, positions))
        flat = held[..., 1:] + parameters.shape[1] * np.arange(shape[0])[:, None, None]
        return parameters.reshape(-1, parameters.shape[2]).take(flat, axis=0), moved


def _led_by(first: np.ndarray, rest: np.ndarray) -> np.ndarray:
    runs = np.concatenate([first[..., None], rest.reshape(*first.shape, -1)], axis=-1)
    return runs.reshape(*first.shape[:-1], -1)


def _take(leaf: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(leaf, index if leaf.ndim == 2 else index[:, None], axis=-1)


def settle(target: Target, tuning: Tuning, proposed: Proposed, run: int) -> Int[np.ndarray, " points"]:
    """Which proposal each step holds, once every close decision on the way has been made on exact values."""
    doubtful = np.isinf(proposed.slack)
    while True:
        refine(target, tuning, proposed, doubtful)
        weights, slack = log_weights(proposed).ravel(), proposed.slack.ravel()
        thresholds = weights - proposed.height.ravel()
        thresholds[::run] = np.inf
        held = scan(weights, thresholds)
        rival = held[:-1]
        close = np.flatnonzero((thresholds[1:] - weights[rival]) ** 2 < slack[1:] ** 2 + slack[rival] ** 2)
        if not close.size:
            return held
        doubtful = np.zeros(len(slack), bool)
        doubtful[close + 1] = doubtful[rival[close]] = True
        doubtful = (doubtful & (slack > 0)).reshape(proposed.slack.shape)


def scan(weights: np.ndarray, thresholds: np.ndarray) -> Int[np.ndarray, " points"]:
    """Step `i` moves to proposal `i` if its threshold exceeds the weight of what step `i - 1` holds.

    Every step first supposes that the last one moved. Only those after a wrong guess are taken again, and
    they dwindle quickly, so NumPy needs no loop over the steps.
    """
    held = np.arange(len(weights))
    changed = np.flatnonzero(~(thresholds[1:] > weights[:-1]) & (thresholds[1:] < np.inf)) + 1
    held[changed] -= 1
    while (steps := changed[changed < len(held) - 1] + 1).size:
        rival, threshold = held[steps - 1], thresholds[steps]
        now = np.where((threshold > weights[rival]) | (threshold == np.inf), steps, rival)
        changed = steps[now != held[steps]]
        held[steps] = now
    return held
