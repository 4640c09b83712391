"""Samples a batch of problems: chooses a method for each, then advances all chains in segments."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ordqr_jax._engine import programs
from ordqr_jax._engine.batch import Plan, Timings, map_lanes, plan, replicate
from ordqr_jax._engine.independence import MIN_EFFICIENCY, fits_well
from ordqr_jax._engine.prepare import Batch, find_method
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Method

# Called with the share of the work that is done.
Progress = Callable[[float], None]

# All chains advance by a segment before any takes the next, so Ctrl-C leaves them equally long.
_SEGMENT_SECONDS = 1.0
_SEGMENT_DRAWS = 2048
_SEGMENT_NUMBERS = 2**23
# Rows times chains that one core's cache holds through a Gibbs sweep or a gradient.
_CACHED_ROWS = 2**15
# A generous bound on the working memory for one row of one chain.
_ROW_BYTES = 256
MIN_DRAWS = 4


@dataclass
class Run:
    draws: Float[np.ndarray, "problems chains draws parameters"]
    acceptance: Float[np.ndarray, " problems"]
    methods: tuple[str, ...]
    found_mode: Bool[np.ndarray, " problems"]
    interrupted: bool = False
    timings: Timings = field(default_factory=Timings)


def default_draws(method: Method, chains: int) -> int:
    """The method's own number, cut to as little as an eighth where hundreds of chains make up for it."""
    return int(np.clip(method.draws * 512 // chains, method.draws // 8, method.draws))


def draws_bytes(batch: Batch, chains: int, draws: int) -> int:
    return 8 * len(batch.streams) * chains * draws * len(batch.model.names)


def run(
    batch: Batch,
    sampler: Sampler,
    seed: int,
    progress: Progress | None = None,
    min_efficiency: float = MIN_EFFICIENCY,
) -> Run:
    """Sample every problem. After Ctrl-C, the draws so far come back marked `interrupted`."""
    model, n_problems = batch.model, len(batch.streams)
    name = (model.default_method or "independence") if sampler.method == "auto" else sampler.method
    method = find_method(model, name)
    _check_memory(batch, sampler, method)
    timings, seeded = Timings(), np.int64(seed)
    items = replicate((batch.problem, batch.streams))

    def tuning_plan(method: Method) -> Plan:
        lane_bytes = min(batch.n_rows * len(model.names), 2**22) * 64 + batch.n_rows * _ROW_BYTES
        return plan(n_problems, _seconds(batch, method, 1024), lane_bytes, sampler.memory_gb * 5e8)

    everything = np.arange(n_problems)
    static = (model, method, batch.n_rows)
    laplace, found_mode, tuning = map_lanes(
        programs.tune, static, items, everything, None, seeded, shape=tuning_plan(method), timings=timings
    )
    choices = [(name, everything, tuning)]
    if (
        sampler.method == "auto"
        and name == "independence"
        and not np.all(good := fits_well(tuning, min_efficiency))
    ):
        hmc, hard = find_method(model, "hmc"), everything[~good]
        modes = jax.tree.map(lambda leaf: leaf[hard], laplace)
        retuned = map_lanes(
            programs.retune, (model, hmc), items, hard, modes, seeded, shape=tuning_plan(hmc), timings=timings
        )
        # One entry for every problem, so that the program's shapes do not depend on how many are hard.
        padded = jax.tree.map(lambda leaf: leaf[np.cumsum(~good) - 1], retuned)
        choices = [(name, everything[good], tuning)] * bool(good.any()) + [("hmc", hard, padded)]

    length = sampler.draws or max(default_draws(find_method(model, c[0]), sampler.chains) for c in choices)
    draws = np.empty((n_problems, sampler.chains, length, len(model.names)))
    groups = [_Chains(batch, sampler, seeded, items, *choice, draws, timings) for choice in choices]
    interrupted = False
    try:
        while (slowest := min(groups, key=lambda group: group.share_done)).share_done < 1:
            slowest.advance()
            if progress:
                progress(min(group.share_done for group in groups))
    except KeyboardInterrupt:
        interrupted, length = True, min(group.kept for group in groups)
        if length < MIN_DRAWS:
            raise
    acceptance, methods = np.empty(n_problems), np.empty(n_problems, object)
    for group in groups:
        acceptance[group.problems] = group.accepted.mean(axis=1) / group.kept
        methods[group.problems] = group.name
    return Run(draws[:, :, :length], acceptance, tuple(methods), found_mode, interrupted, timings)


def _seconds(batch: Batch, method: Method, draws: int) -> float:
    return 1e-9 * method.cost * (batch.n_rows + 200) * draws


def _check_memory(batch: Batch, sampler: Sampler, method: Method) -> None:
    draws = sampler.draws or default_draws(method, sampler.chains)
    needed = draws_bytes(batch, sampler.chains, draws)
    if method.latent:
        needed += 16 * len(batch.streams) * sampler.chains * batch.n_rows
    if needed > sampler.memory_gb * 1e9:
        raise InputError(
            f"{len(batch.streams):,} fit(s) of {sampler.chains:,} chains and {draws:,} draws need "
            f"{needed / 1e9:,.1f} GB, and the budget is {sampler.memory_gb:g} GB. "
            "Lower sampler.chains, sampler.draws or the number of quantile levels, or raise sampler.memory_gb."
        )


class _Chains:
    """All the chains that one method runs, which write their draws into the batch's array."""

    def __init__(
        self,
        batch: Batch,
        sampler: Sampler,
        seed: np.int64,
        items: tuple,
        name: str,
        problems: np.ndarray,
        tuning: Any,
        draws: np.ndarray,
        timings: Timings,
    ) -> None:
        self.model, self.name, self.problems, self.seed = batch.model, name, problems, seed
        self.draws, self.timings = draws, timings
        self.method = method = find_method(batch.model, name)
        self.warmup = method.warmup if sampler.warmup is None else sampler.warmup
        self.total_steps = math.ceil((self.warmup + draws.shape[2]) / method.block)
        self.steps = self.kept = 0
        self.accepted = np.zeros((len(problems), sampler.chains))
        self.index = np.repeat(problems, sampler.chains)
        self.numbers = np.tile(np.arange(sampler.chains), len(problems))
        self.items = (*items, replicate(tuning))

        # Shapes come from the whole batch, so that they do not depend on which problems this method got.
        lanes = len(batch.streams) * sampler.chains
        room = min(_SEGMENT_DRAWS, _SEGMENT_NUMBERS // (lanes * draws.shape[3]))
        in_time = int(_SEGMENT_SECONDS / _seconds(batch, method, lanes))
        self.capacity = max(1, max(min(room, in_time), 8) // method.block)
        # The width decides how sums round, so it must not depend on the machine.
        width = min(_CACHED_ROWS // batch.n_rows, lanes // 2, max(2, lanes // 32), 32)
        self.shape = plan(
            lanes,
            _seconds(batch, method, self.capacity * method.block),
            batch.n_rows * _ROW_BYTES + 2**21,
            sampler.memory_gb * 5e8,
            cpu_width=2 ** int(math.log2(max(width, 1))) if method.block == 1 else 1,
        )
        self.states = self._map(programs.start, (self.model, method), self.numbers, seed)

    def _map(self, function: Callable, static: tuple, lanes: Any, common: Any) -> Any:
        return map_lanes(
            function, static, self.items, self.index, lanes, common, shape=self.shape, timings=self.timings
        )

    @property
    def share_done(self) -> float:
        return self.steps / self.total_steps

    def advance(self) -> None:
        """Run one segment, and keep the draws that come after the warm-up."""
        count = min(self.capacity, self.total_steps - self.steps)
        common = (self.seed, np.int64(self.steps), np.int64(count), np.int64(self.warmup))
        static = (self.model, self.method, self.capacity)
        self.states, draws, accepted = self._map(
            programs.advance, static, (self.numbers, self.states), common
        )
        first = self.steps * self.method.block - self.warmup
        end = int(np.clip(first + count * self.method.block, 0, self.draws.shape[2]))
        new = slice(self.kept - first, end - first) if end else slice(0, 0)
        shape = (*self.accepted.shape, self.capacity * self.method.block)
        self.draws[self.problems, :, self.kept : end] = draws.reshape(*shape, -1)[:, :, new]
        self.accepted += accepted.reshape(shape)[:, :, new].sum(axis=2)
        self.steps, self.kept = self.steps + count, end
