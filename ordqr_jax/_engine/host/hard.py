"""A second try in NumPy, for a problem whose pilot failed: a warped proposal, or else HMC."""

import numpy as np

from ordqr_jax._engine.host.hamiltonian import HostHmc
from ordqr_jax._engine.host.run import along_curve, sample
from ordqr_jax._engine.host.target import Target
from ordqr_jax._engine.host.warp import find_warp
from ordqr_jax._engine.methods import INDEPENDENCE, metric
from ordqr_jax._engine.result import Progress, Run
from ordqr_jax._engine.settings import Sampler

# A warp straightens lines through the centre alone, so its pilot is longer and stricter than the first.
_PILOT, _EFFICIENCY = 2048, 0.72


def sample_hard(
    target: Target, sampler: Sampler, seconds_for_hmc: float, progress: Progress | None
) -> Run | None:
    """For one problem. None if only a compiled program can sample it, or would do so sooner."""
    if target.model.by_values or target.model.is_bounded or (warp := find_warp(target)) is None:
        return None
    tuning, pilot, found = along_curve(target, warp, (_PILOT,))
    if pilot.fits_well(_EFFICIENCY)[0]:
        warmup, length = _lengths(sampler, INDEPENDENCE.warmup, INDEPENDENCE.draws)
        draws = np.empty((1, sampler.chains, length, len(target.model.names)))
        acceptance, kept = sample(target, tuning, np.arange(1), warmup, draws, progress)
        return Run(draws[:, :, :kept], acceptance, ("independence",), found, interrupted=kept < length)
    hmc = HostHmc(target, warp)
    warmup, length = _lengths(sampler, metric.WARMUP, metric.default_draws(warp.size))
    if not hmc.tune(sampler.chains, warmup + length, seconds_for_hmc):
        return None
    return hmc.sample(sampler.chains, warmup, length, progress)


def _lengths(sampler: Sampler, warmup: int, draws: int) -> tuple[int, int]:
    return warmup if sampler.warmup is None else sampler.warmup, sampler.draws or draws
