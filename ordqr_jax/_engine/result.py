"""What sampling a batch gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# Called with the share of the work that is done.
Progress = Callable[[float], None]


@dataclass
class Timings:
    """Seconds spent compiling, and sampling."""

    compile: float = 0.0
    sample: float = 0.0


@dataclass
class Run:
    draws: Float[np.ndarray, "problems chains draws parameters"]
    acceptance: Float[np.ndarray, " problems"]
    methods: tuple[str, ...]
    found_mode: Bool[np.ndarray, " problems"]
    interrupted: bool = False
    timings: Timings = field(default_factory=Timings)
    # Divergent transitions among the kept draws. None if they were not counted.
    divergences: Int[np.ndarray, " problems"] | None = None

    def put(self, problems: np.ndarray, other: Run) -> None:
        """Take these problems' results from the first of `other`'s. All chains get its length."""
        length = other.draws.shape[2]
        if length > self.draws.shape[2]:
            self.draws = np.empty((len(self.draws), *other.draws.shape[1:]))
        self.draws, self.interrupted = self.draws[:, :, :length], other.interrupted
        methods = np.array(self.methods, object)
        for mine, theirs in [
            (self.draws, other.draws),
            (self.acceptance, other.acceptance),
            (self.found_mode, other.found_mode),
            (self.divergences, other.divergences),
            (methods, np.array(other.methods, object)),
        ]:
            if mine is not None and theirs is not None:
                mine[problems] = theirs[: len(problems)]
        self.methods = tuple(methods)
        self.timings.compile += other.timings.compile
        self.timings.sample += other.timings.sample
