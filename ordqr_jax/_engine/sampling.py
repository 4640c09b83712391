"""Sends each problem to where it is sampled soonest: NumPy, which starts at once, or a compiled program."""

import time
from importlib.util import find_spec

import numpy as np

from ordqr_jax._engine.host import run as host
from ordqr_jax._engine.host.hard import sample_hard
from ordqr_jax._engine.host.regression import target_of
from ordqr_jax._engine.methods import INDEPENDENCE, default_draws, find_method
from ordqr_jax._engine.pilot import MIN_EFFICIENCY
from ordqr_jax._engine.prepare import Batch, check_memory
from ordqr_jax._engine.result import Progress, Run, Timings
from ordqr_jax._engine.score import host_seconds
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._models.base import Method, Model
from ordqr_jax._numerics.arrays import subset

# The stand-in's cost grows as the cube of the dimension.
_MOST_DIMENSIONS = 60
# A compiled likelihood takes about this share of NumPy's time, after about this much work to compile.
_COMPILED_SHARE, _COMPILE_SECONDS = 0.3, 10.0
_MIN_DRAWS = 4
# HMC is slow along a curved ridge, so there a proposal needs only this share of the usual efficiency.
_RIDGE_ALLOWANCE = 0.35


def run(
    batch: Batch,
    sampler: Sampler,
    seed: int,
    progress: Progress | None = None,
    min_efficiency: float = MIN_EFFICIENCY,
    is_one_of_many: bool = False,
) -> Run:
    """Sample every problem. After Ctrl-C, the draws so far come back marked `interrupted`.

    If the batch is one of many of its shape, as in a study, they share a program and so HMC is compiled.
    """
    model, count, method = batch.model, len(batch.streams), find_method(batch.model, sampler.method)
    length = sampler.draws or default_draws(method, model, sampler.chains)
    if not _suits_host(batch, method, sampler.chains * length):
        return _compiled(batch, sampler, seed, progress, min_efficiency)
    check_memory(batch, sampler, method)
    began, target = time.perf_counter(), target_of(model, batch.problem, batch.streams, int(seed))
    tuning, pilot, found_mode = host.prepare(
        target, sampler.chains * length, sampler.method == "independence"
    )
    needed = min_efficiency * np.where(tuning.is_curved, _RIDGE_ALLOWANCE, 1)
    hard = ~pilot.fits_well(needed) & (sampler.method == "auto")
    saving = host_seconds(batch, sampler.chains * length) * (tuning.accuracy.exact_share - _COMPILED_SHARE)
    # A compiled quadrature has no tiles, and so is no faster than NumPy's.
    elsewhere = hard | ((saving > _COMPILE_SECONDS) & (not model.by_values)) | (pilot.efficiency == 0)
    result = Run(
        np.empty((count, sampler.chains, length, len(model.names))),
        np.empty(count),
        tuple(np.where(tuning.accuracy.is_used, "stand_in", "independence").tolist()),
        found_mode,
        divergences=np.zeros(count, int),
    )
    if (here := np.flatnonzero(~elsewhere)).size:
        warmup = method.warmup if sampler.warmup is None else sampler.warmup
        share = _share_of(progress, 0, len(here), count)
        result.acceptance[here], kept = host.sample(target, tuning, here, warmup, result.draws, share)
        if kept < length and (kept < _MIN_DRAWS or elsewhere.any()):
            raise KeyboardInterrupt
        result.draws, result.interrupted = result.draws[:, :, :kept], kept < length
    compiled_hmc, waiting = np.zeros(count, bool), np.flatnonzero(hard)
    # One length for all, but a lone problem takes the default of whichever sampler it gets.
    settings = sampler.model_copy(update={"draws": sampler.draws if count == 1 else length})
    for number, problem in enumerate(waiting):
        must_compile = is_one_of_many or compiled_hmc.any()
        seconds = 0 if must_compile else _COMPILE_SECONDS / (len(waiting) - number)
        share = _share_of(progress, len(here) + number - compiled_hmc.sum(), 1, count)
        if (other := sample_hard(target[[problem]], settings, seconds, share)) is None:
            compiled_hmc[problem] = True
        elif other.interrupted and (count > 1 or other.draws.shape[2] < _MIN_DRAWS):
            raise KeyboardInterrupt
        else:
            result.put(np.array([problem]), other)
    result.timings = Timings(sample=time.perf_counter() - began)
    for problems, name in [(elsewhere & ~hard, sampler.method), (compiled_hmc, "hmc")]:
        if problems.any() and not result.interrupted:
            own = (sampler if problems.all() else settings).model_copy(update={"method": name})
            _hand_over(result, np.flatnonzero(problems), batch, own, seed, progress, min_efficiency)
        elif problems.any():
            raise KeyboardInterrupt
    return result


def _share_of(progress: Progress | None, done: int, now: int, count: int) -> Progress | None:
    """The progress of `now` problems, as part of that of `count`."""
    return progress and (lambda share: progress((done + share * now) / count))


def may_use_host(model: Model, method: Method) -> bool:
    """Whether NumPy can do the sampling. It does, unless the work is long and there is an accelerator."""
    if method is not INDEPENDENCE or not model.on_host:
        return False
    # The cut-points follow from the other parameters.
    return len(model.names) - len(model.blocks["cutpoint"]) <= _MOST_DIMENSIONS


def has_accelerator() -> bool:
    # JAX's accelerators are plugins, so without any there is no need to import it and ask.
    if find_spec("jax_plugins") is None:
        return False
    from ordqr_jax._engine.compiled.devices import on_cpu

    return not on_cpu()


def _suits_host(batch: Batch, method: Method, draws: int) -> bool:
    if not may_use_host(batch.model, method):
        return False
    return len(batch.streams) * host_seconds(batch, draws) < 1 or not has_accelerator()


def _compiled(
    batch: Batch, sampler: Sampler, seed: int, progress: Progress | None, min_efficiency: float
) -> Run:
    from ordqr_jax._engine.compiled.run import run

    if sampler.method == "stand_in":
        sampler = sampler.model_copy(update={"method": "independence"})
    return run(batch, sampler, seed, progress, min_efficiency)


def _hand_over(
    result: Run,
    problems: np.ndarray,
    batch: Batch,
    sampler: Sampler,
    seed: int,
    progress: Progress | None,
    min_efficiency: float,
) -> None:
    """Sample these problems by a compiled program, into `result`."""
    # Always in pairs, unless the batch is one problem, so that one program serves however many there are.
    size = min(2, len(batch.streams))
    for start in range(0, len(problems), size):
        own = problems[start : start + size]
        padded = np.resize(own, size)
        part = batch._replace(problem=subset(batch.problem, padded), streams=batch.streams[padded])
        share = _share_of(progress, len(batch.streams) - len(problems) + start, len(own), len(batch.streams))
        other = _compiled(part, sampler, seed, share, min_efficiency)
        if other.interrupted and start + size < len(problems):
            raise KeyboardInterrupt
        result.put(own, other)
