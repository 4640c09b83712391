"""Samples a batch of problems: chooses a method for each, then advances all chains in segments."""

import math
import time
from typing import Any

import jax
import numpy as np

from ordqr_jax._engine.compiled.devices import replicate
from ordqr_jax._engine.compiled.programs import Output
from ordqr_jax._engine.compiled.stepper import Stepper
from ordqr_jax._engine.methods import default_draws, find_method
from ordqr_jax._engine.methods.independence import Independence
from ordqr_jax._engine.pilot import MIN_EFFICIENCY, run_pilot
from ordqr_jax._engine.prepare import Batch, check_memory
from ordqr_jax._engine.result import Progress, Run, Timings
from ordqr_jax._engine.settings import Sampler

MIN_DRAWS = 4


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
    check_memory(batch, sampler, method)
    began, timings = time.perf_counter(), Timings()
    items = replicate((batch.problem, batch.streams))
    stepper = Stepper(batch, items, method, sampler, seed, timings)
    laplace, found_mode, tuning = stepper.tune()
    hard = np.zeros(n_problems, bool)
    if isinstance(method, Independence):
        pilot = run_pilot(stepper.pilot_draws, tuning)
        tuning, hard = pilot.proposal, ~pilot.fits_well(min_efficiency) & (sampler.method == "auto")
    choices = [] if hard.all() else [(name, stepper, np.flatnonzero(~hard), tuning)]
    if hard.any():
        stepper = Stepper(batch, items, find_method(model, "hmc"), sampler, seed, timings, is_fallback=True)
        tuning = stepper.retune(np.flatnonzero(hard), jax.tree.map(lambda leaf: leaf[hard], laplace))
        # One entry for every problem, so that the program's shapes do not depend on how many are hard.
        tuning = jax.tree.map(lambda leaf: leaf[np.cumsum(hard) - 1], tuning)
        choices.append(("hmc", stepper, np.flatnonzero(hard), tuning))

    length = sampler.draws or max(
        default_draws(choice[1].method, model, sampler.chains) for choice in choices
    )
    draws = np.empty((n_problems, sampler.chains, length, len(model.names)))
    groups = [_Group(*choice, sampler, draws) for choice in choices]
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
    divergences = np.empty(n_problems, int)
    for group in groups:
        divergences[group.problems] = group.divergences
        acceptance[group.problems] = group.accepted / group.kept / sampler.chains
        methods[group.problems] = group.name
    timings.sample = time.perf_counter() - began - timings.compile
    return Run(
        draws[:, :, :length], acceptance, tuple(methods), found_mode, interrupted, timings, divergences
    )


class _Group:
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
        self.name, self.problems, self.draws, self.block = name, problems, draws, stepper.method.block
        steps = math.ceil((stepper.warmup + draws.shape[2]) / self.block)
        self.chains = stepper.chains(tuning, problems, np.arange(sampler.chains), steps, stepper.warmup)
        # The draws of each chain so far, and each problem's totals over them.
        self.kept, self.accepted, self.divergences = 0, np.zeros(len(problems)), np.zeros(len(problems), int)

    @property
    def share_done(self) -> float:
        return self.chains.steps / self.chains.total_steps

    def advance(self) -> None:
        """Run one segment, and keep the draws that come after the warm-up."""
        (_, n_chains, length, size), kept = self.draws.shape, self.kept
        # The segment's draws are numbered from the end of the warm-up.
        first = self.chains.steps * self.block - self.chains.warmup
        end = min(first + self.chains.capacity * self.block, length)
        if end <= 0:
            self.chains.advance()
            return
        new = slice(kept - first, end - first)
        totals = np.zeros((2, len(self.problems), n_chains))

        def collect(lanes: np.ndarray, output: Output) -> None:
            problem, chain = np.divmod(lanes, n_chains)
            draws = output.draws.reshape(len(lanes), -1, size)
            self.draws[self.problems[problem], chain, kept:end] = draws[:, new]
            accepted = output.acceptance.reshape(len(lanes), -1)[:, new].sum(axis=1)
            totals[:, problem, chain] = accepted, output.divergences

        self.chains.advance(collect)
        accepted, divergences = totals.sum(axis=2)
        self.accepted += accepted
        self.divergences += divergences.astype(int)
        self.kept = end
