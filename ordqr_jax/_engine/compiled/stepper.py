"""One method's compiled programs on one batch, with the sizes that suit them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ordqr_jax._engine.compiled import programs
from ordqr_jax._engine.compiled.batch import Plan, Timings, compile_ahead, map_lanes, plan, replicate
from ordqr_jax._engine.prepare import Batch
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._models.base import Gaussian, Method

# All chains advance by a segment before any takes the next, so Ctrl-C leaves them equally long.
_SEGMENT_SECONDS = 1.0
_SEGMENT_DRAWS = 2048
_SEGMENT_NUMBERS = 2**23
# Rows times chains that one core's cache holds through a Gibbs sweep or a gradient.
_CACHED_ROWS = 2**16
# On a design with more entries than this, a few gradients at once are slower than one at a time.
_LARGE_DESIGN = 2**15
# A generous bound on the working memory for one row of one chain.
_ROW_BYTES = 256


class Lanes(NamedTuple):
    """Some chains: the problems with their tuning, and each chain's problem and number."""

    items: tuple
    problems: np.ndarray
    numbers: np.ndarray


class Stepper:
    def __init__(
        self, batch: Batch, items: tuple, method: Method, sampler: Sampler, seed: int, timings: Timings
    ) -> None:
        self.batch, self.items, self.method = batch, items, method
        self.seed, self.timings = np.int64(seed), timings
        self.static = (batch.model, method)

        # Sizes come from the whole batch, so that they do not depend on which problems this method gets.
        problems, parameters, rows = len(batch.streams), len(batch.model.names), batch.n_rows
        lanes, budget = problems * sampler.chains, sampler.memory_gb * 5e8
        draw_seconds = 1e-9 * method.cost * (rows + 200)
        segment = min(
            _SEGMENT_DRAWS, _SEGMENT_NUMBERS / lanes / parameters, _SEGMENT_SECONDS / draw_seconds / lanes
        )
        # The steps of one segment.
        self.capacity = max(1, int(max(segment, 8)) // method.block)
        # The width decides how sums round, so it must not depend on the machine.
        width = min(_CACHED_ROWS // rows, lanes // 2, max(2, lanes // 32), 32) if method.block == 1 else 1
        if not method.latent and width < 8 and rows * parameters > _LARGE_DESIGN:
            width = 1
        self.plan = plan(
            lanes,
            draw_seconds * self.capacity * method.block,
            rows * _ROW_BYTES + 2**21,
            budget,
            cpu_width=2 ** int(math.log2(max(width, 1))),
        )
        # Starting a chain is next to no work, so threads would only add their cost.
        self.start_plan = Plan(self.plan.width, min(math.ceil(lanes / self.plan.width), 64))
        hessian_bytes = 64 * min(rows * parameters, 2**22)
        self.tuning_plan = plan(problems, draw_seconds * 512, hessian_bytes + rows * _ROW_BYTES, budget)

    def tune(self) -> tuple[Gaussian, np.ndarray, Any]:
        """For every problem: the Laplace approximation, whether its mode was found, and the tuning."""
        everything = np.arange(len(self.batch.streams))
        call = (programs.tune, (*self.static, self.batch.n_rows), self.items, everything, None, self.seed)
        # The chains' programs are traced while this one compiles.
        if shapes := compile_ahead(*call, shape=self.tuning_plan, timings=self.timings):
            lanes = self.lanes(shapes[2], everything[:1], np.arange(1))
            if (states := self.start(lanes, compile_ahead)) is not None:
                self.advance(lanes, states, 0, 0, 0, compile_ahead)
        return map_lanes(*call, shape=self.tuning_plan, timings=self.timings)

    def retune(self, problems: np.ndarray, laplace: Gaussian) -> Any:
        """The tuning of these problems, whose modes are known."""
        call = (programs.retune, self.static, self.items, problems, laplace, self.seed)
        return map_lanes(*call, shape=self.tuning_plan, timings=self.timings)

    def lanes(self, tuning: Any, problems: np.ndarray, numbers: np.ndarray) -> Lanes:
        """The chains with these numbers on each of these problems. `tuning` covers the whole batch."""
        items = (*self.items, replicate(tuning))
        return Lanes(items, np.repeat(problems, len(numbers)), np.tile(numbers, len(problems)))

    def start(self, lanes: Lanes, mapper: Callable = map_lanes) -> Any:
        call = (programs.start, self.static, lanes.items, lanes.problems, lanes.numbers, self.seed)
        return mapper(*call, shape=self.start_plan, timings=self.timings)

    def advance(
        self, lanes: Lanes, states: Any, first: int, count: int, warmup: int, mapper: Callable = map_lanes
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """Take `count` steps from step `first`. Gives the states, the draws and their acceptance."""
        common = (self.seed, *np.array([first, count, warmup], np.int64))
        call = (
            programs.advance,
            (*self.static, self.capacity),
            lanes.items,
            lanes.problems,
            (lanes.numbers, states),
        )
        return mapper(*call, common, shape=self.plan, timings=self.timings)
