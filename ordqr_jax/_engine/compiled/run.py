"""Samples a batch of problems: chooses a method for each, then advances all chains in segments."""

import math
import time
from typing import Any

import jax
import numpy as np

from ordqr_jax._engine.compiled.batch import replicate
from ordqr_jax._engine.compiled.independence import Independence
from ordqr_jax._engine.compiled.stepper import Stepper
from ordqr_jax._engine.pilot import MIN_EFFICIENCY, run_pilot
from ordqr_jax._engine.prepare import Batch, find_method
from ordqr_jax._engine.result import Progress, Run, Timings
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Method, Model

MIN_DRAWS = 4


def default_draws(method: Method, model: Model, chains: int) -> int:
    """The method's own number, cut to as little as an eighth where hundreds of chains make up for it."""
    draws = method.default_draws(model)
    return int(np.clip(draws * 512 // chains, draws // 8, draws))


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
    began, timings = time.perf_counter(), Timings()
    items = replicate((batch.problem, batch.streams))
    stepper = Stepper(batch, items, method, sampler, seed, timings)
    laplace, found_mode, tuning = stepper.tune()
    hard = np.zeros(n_problems, bool)
    if isinstance(method, Independence):
        pilot = run_pilot(stepper, tuning)
        tuning, hard = pilot.proposal, ~pilot.fits_well(min_efficiency) & (sampler.method == "auto")
    choices = [] if hard.all() else [(name, stepper, np.flatnonzero(~hard), tuning)]
    if hard.any():
        stepper = Stepper(batch, items, find_method(model, "hmc"), sampler, seed, timings)
        tuning = stepper.retune(np.flatnonzero(hard), jax.tree.map(lambda leaf: leaf[hard], laplace))
        # One entry for every problem, so that the program's shapes do not depend on how many are hard.
        tuning = jax.tree.map(lambda leaf: leaf[np.cumsum(hard) - 1], tuning)
        choices.append(("hmc", stepper, np.flatnonzero(hard), tuning))

    length = sampler.draws or max(
        default_draws(choice[1].method, model, sampler.chains) for choice in choices
    )
    draws = np.empty((n_problems, sampler.chains, length, len(model.names)))
    groups = [_Chains(*choice, sampler, draws) for choice in choices]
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
    timings.sample = time.perf_counter() - began - timings.compile
    return Run(draws[:, :, :length], acceptance, tuple(methods), found_mode, interrupted, timings)


def _check_memory(batch: Batch, sampler: Sampler, method: Method) -> None:
    draws = sampler.draws or default_draws(method, batch.model, sampler.chains)
    needed = draws_bytes(batch, sampler.chains, draws)
    if method.latent:
        needed += 16 * len(batch.streams) * sampler.chains * batch.n_rows
    if needed > sampler.memory_gb * 1e9:
        raise InputError(
            f"{len(batch.streams):,} fit(s) of {sampler.chains:,} chains and {draws:,} draws need "
            f"{needed / 1e9:,.1f} GB, and the budget is {sampler.memory_gb:g} GB. "
            "Lower sampler.chains, sampler.draws or the number of levels, or raise sampler.memory_gb."
        )


class _Chains:
    """All the chains that one method runs, which write their draws into the batch's array."""

    def __init__(
        self,
        name: str,
        stepper: Stepper,
        problems: np.ndarray,
        tuning: Any,
        sampler: Sampler,
        draws: np.ndarray,
    ) -> None:
        self.name, self.stepper, self.problems, self.draws = name, stepper, problems, draws
        self.warmup = stepper.method.warmup if sampler.warmup is None else sampler.warmup
        self.total_steps = math.ceil((self.warmup + draws.shape[2]) / stepper.method.block)
        self.steps = self.kept = 0
        self.accepted = np.zeros((len(problems), sampler.chains))
        self.lanes = stepper.lanes(tuning, problems, np.arange(sampler.chains))
        self.states = stepper.start(self.lanes)

    @property
    def share_done(self) -> float:
        return self.steps / self.total_steps

    def advance(self) -> None:
        """Run one segment, and keep the draws that come after the warm-up."""
        capacity, block = self.stepper.capacity, self.stepper.method.block
        count = min(capacity, self.total_steps - self.steps)
        self.states, draws, accepted = self.stepper.advance(
            self.lanes, self.states, self.steps, count, self.warmup
        )
        first = self.steps * block - self.warmup
        end = int(np.clip(first + count * block, 0, self.draws.shape[2]))
        new = slice(self.kept - first, end - first) if end else slice(0, 0)
        shape = (*self.accepted.shape, capacity * block)
        self.draws[self.problems, :, self.kept : end] = draws.reshape(*shape, -1)[:, :, new]
        self.accepted += accepted.reshape(shape)[:, :, new].sum(axis=2)
        self.steps, self.kept = self.steps + count, end
