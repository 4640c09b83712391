"""Summaries and convergence diagnostics (Vehtari et al. 2021), for thousands of parameters at once.

arviz-stats gives the same figures, and the tests hold us to it. It works one parameter at a time, though,
which costs a simulation study many times its sampling.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._engine.cores import n_cores
from ordqr_jax._numerics.normal import normal_quantile

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    Series = Float[np.ndarray, "series chains draws"]

MAX_R_HAT = 1.01
MIN_ESS = 400
COLUMNS = ("mean", "sd", "lower", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat", "inefficiency")
_NUMBERS_AT_ONCE = 2**17


def summarise(draws: Float[np.ndarray, "*batch chains draws parameters"]) -> dict[str, np.ndarray]:
    """Each of `COLUMNS`, with shape (*batch, parameters). The interval is the central 95%."""
    *batch, chains, length, parameters = draws.shape
    stack = draws.reshape(-1, chains, length, parameters)
    problems, columns = np.divmod(np.arange(len(stack) * parameters), parameters)
    size = max(1, _NUMBERS_AT_ONCE // (chains * length))

    def part(start: int) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return _summarise(stack[problems[start : start + size], :, :, columns[start : start + size]])

    # Each thread holds about twenty copies of its series.
    with ThreadPoolExecutor(n_cores() if chains * length < 2**21 else 1) as pool:
        table = np.concatenate(list(pool.map(part, range(0, len(problems), size))), axis=1)
    return dict(zip(COLUMNS, table.reshape(len(COLUMNS), *batch, parameters), strict=True))


def converged(summary: dict[str, np.ndarray]) -> Bool[np.ndarray, "*batch parameters"]:
    return (summary["r_hat"] <= MAX_R_HAT) & (summary["ess_bulk"] >= MIN_ESS)


def mean_ess(series: Series) -> Float[np.ndarray, " series"]:
    """The effective sample size of each series' mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return _ess(_split(series))


def _summarise(series: Series) -> Float[np.ndarray, "columns series"]:
    flat = series.reshape(len(series), -1)
    sd = flat.std(axis=1, ddof=1)
    levels = [0.025, 0.05, 0.5, 0.95, 0.975]
    lower, low, median, high, upper = np.quantile(np.sort(flat, axis=1), levels, axis=1)[..., None, None]
    halves = _split(series)
    if halves.size < series.size:
        median = np.median(halves, axis=(1, 2), keepdims=True)
    scores = _normal_scores(halves)
    bulk = _ess(scores)
    tail = np.fmin(_ess(halves <= low), _ess(halves <= high))
    r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(np.abs(halves - median))))
    mcse = sd / np.sqrt(_ess(halves))
    table = np.stack(
        [flat.mean(axis=1), sd, lower.ravel(), upper.ravel(), mcse, bulk, tail, r_hat, flat.shape[1] / bulk]
    )
    # Ranks hide an infinity or a NaN, which must not pass for convergence.
    table[4:, ~np.isfinite(sd)] = np.nan
    return table


def _split(series: Series) -> Series:
    half = series.shape[2] // 2
    return np.concatenate([series[:, :, :half], series[:, :, -half:]], axis=1)


@lru_cache(maxsize=2)
def _score_table(n: int) -> Float[np.ndarray, " half_ranks"]:
    return normal_quantile((np.arange(2 * n - 1) / 2 + 1 - 3 / 8) / (n + 1 / 4)).astype(np.float32)


def _normal_scores(series: Series) -> Series:
    """Normal quantiles of the pooled ranks. Ties, which every rejected move makes, share their mean rank."""
    flat = series.reshape(len(series), -1)
    n = flat.shape[1]
    order = (np.argsort(flat, axis=1) + n * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    begins = np.append(True, ordered[1:] != ordered[:-1])
    begins[::n] = True
    starts = np.flatnonzero(begins)
    lengths = np.diff(starts, append=ordered.size)
    scores = np.empty(flat.size, np.float32)
    scores[order] = np.repeat(_score_table(n)[2 * (starts % n) + lengths - 1], lengths)
    return scores.reshape(series.shape)


def _r_hat(series: Series) -> Float[np.ndarray, " series"]:
    n = series.shape[2]
    within = series.var(axis=2, ddof=1).mean(axis=1, dtype=float)
    return np.sqrt((n - 1) / n + series.mean(axis=2).var(axis=1, ddof=1, dtype=float) / within)


def _ess(series: np.ndarray) -> Float[np.ndarray, " series"]:
    """By Geyer's initial monotone sequence, over autocorrelations pooled across chains."""
    from scipy import fft

    _, chains, n = series.shape
    means = series.mean(axis=2, keepdims=True)
    centred = series - means
    scale = np.abs(centred).max(axis=(1, 2), keepdims=True)
    size = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft((centred / scale).astype(np.float32), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1, dtype=float)
    covariance = fft.irfft(power, size)[:, :n] / n
    between = (means / scale).var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / (covariance[:, :1] + between)
    correlation[:, 0] = 1
    last = max((n - 3) // 2, 0)
    even, odd = correlation[:, 0 : 2 * last + 1 : 2], correlation[:, 1 : 2 * last + 2 : 2]
    pairs = np.minimum.accumulate(even + odd, axis=1)
    used = np.minimum((pairs > 0).sum(axis=1, keepdims=True), last)
    total = np.where(np.arange(last + 1) < used, pairs, 0).sum(axis=1)
    time = 2 * total - 1 + np.maximum(np.take_along_axis(even, used, axis=1)[:, 0], 0)
    return np.where(scale.ravel() > 0, chains * n / np.maximum(time, 1 / np.log10(chains * n)), np.nan)
