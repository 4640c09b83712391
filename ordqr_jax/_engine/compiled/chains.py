"""Chains that advance together, a segment at a time. Their states never leave the devices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ordqr_jax._engine.compiled import devices
from ordqr_jax._engine.compiled.batch import Chunks, joined
from ordqr_jax._engine.compiled.programs import Output, Segment

# Called on a device's thread, with some lanes and their output.
Collect = Callable[[np.ndarray, Output], None]


class Chains:
    def __init__(self, chunks: Chunks, seed: np.int64, capacity: int, total_steps: int, warmup: int) -> None:
        self.chunks, self.seed, self.capacity = chunks, seed, capacity
        self.total_steps, self.warmup, self.steps = total_steps, warmup, 0
        # A GPU would idle while its draws are fetched. A CPU does the fetching itself.
        self.runs_ahead = not devices.on_cpu()
        self._states: list[Any] = [None] * chunks.count
        self._launched: list[Output | None] = [None] * chunks.count

    def segment_from(self, first: int) -> Segment:
        count = min(self.capacity, self.total_steps - first)
        return Segment(self.seed, *np.array([first, count, self.warmup], np.int64))

    def advance(self, collect: Collect | None = None) -> None:
        """Run the next segment. Its output is fetched only if there is a `collect` to take it."""
        segment = self.segment_from(self.steps)
        following = self.segment_from(self.steps + int(segment.steps))

        def work(chunk: int) -> None:
            output = self._launched[chunk] or self._launch(chunk, segment)
            ahead = self.runs_ahead and following.steps > 0
            self._launched[chunk] = self._launch(chunk, following) if ahead else None
            output.divergences.block_until_ready()
            if collect:
                collect(self.chunks.lanes_of(chunk), self.chunks.fetch(chunk, output))

        self.chunks.wait()
        devices.each_chunk(work, self.chunks.count)
        self.steps += int(segment.steps)

    def _launch(self, chunk: int, segment: Segment) -> Output:
        state = self._states[chunk]
        if segment.first == 0:
            # The program makes the first state itself, and takes only the shape of this one.
            state = self.chunks.zeros(self.chunks.size, lambda results: results[0])
        self._states[chunk], output = self.chunks.launch(chunk, segment, state)
        return output

    def states(self) -> Any:
        """After the last segment: every lane's state, on the host."""
        return joined([self.chunks.fetch(chunk, state) for chunk, state in enumerate(self._states)])
