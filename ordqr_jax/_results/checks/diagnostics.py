"""Summaries and convergence diagnostics (Vehtari et al. 2021), for thousands of parameters at once.

arviz-stats gives the same figures, and the tests hold us to it. It works one parameter at a time, though,
which costs a simulation study many times its sampling.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._numerics.cores import on_cores
from ordqr_jax._numerics.normal import normal_quantile

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    Series = Float[np.ndarray, "series chains draws"]

MAX_R_HAT = 1.01
MIN_ESS = 400
COLUMNS = ("mean", "sd", "lower", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat", "inefficiency")
_NUMBERS_AT_ONCE = 2**16
# Up to this lag, autocovariances are summed directly, which for nearly independent draws beats an FFT.
_DIRECT_LAGS = 40


def summarise(draws: Float[np.ndarray, "*batch chains draws parameters"]) -> dict[str, np.ndarray]:
    """Each of `COLUMNS`, with shape (*batch, parameters). The interval is the central 95%."""
    *batch, chains, length, parameters = draws.shape
    stack = draws.reshape(-1, chains, length, parameters)
    problems, columns = np.divmod(np.arange(len(stack) * parameters), parameters)
    size = max(1, _NUMBERS_AT_ONCE // (chains * length))

    def part(start: int) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return _summarise(stack[problems[start : start + size], :, :, columns[start : start + size]])

    table = np.concatenate(on_cores(part, range(0, len(problems), size)), axis=1)
    return dict(zip(COLUMNS, table.reshape(len(COLUMNS), *batch, parameters), strict=True))


def converged(summary: dict[str, np.ndarray]) -> Bool[np.ndarray, "*batch parameters"]:
    return (summary["r_hat"] <= MAX_R_HAT) & (summary["ess_bulk"] >= MIN_ESS)


def mean_ess(series: Series) -> Float[np.ndarray, " series"]:
    """The effective sample size of each series' mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return _ess(_split(series))


def _summarise(series: Series) -> Float[np.ndarray, "columns series"]:
    flat = series.reshape(len(series), -1)
    mean = flat.mean(axis=1)
    halves = _split(series) - mean[:, None, None]
    ordered = np.sort(flat, axis=1)
    whole, share = np.divmod(np.array([0.025, 0.05, 0.5, 0.95, 0.975]) * (flat.shape[1] - 1), 1)
    left, right = (ordered.take(whole.astype(int) + step, axis=1, mode="clip") for step in (0, 1))
    lower, low, median, high, upper = (left + share * (right - left)).T
    ordered -= mean[:, None]
    sd = np.sqrt(np.vecdot(ordered, ordered) / (flat.shape[1] - 1))
    del ordered
    low, median, high = ((value - mean)[:, None, None] for value in (low, median, high))
    if halves.size < series.size:
        median = np.median(halves, axis=(1, 2), keepdims=True)
    scores = _normal_scores(halves)
    bulk = _ess(scores)
    tail = np.fmin(_ess(halves <= low), _ess(halves <= high))
    r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(np.abs(halves - median))))
    mcse = sd / np.sqrt(_ess(halves))
    table = np.stack([mean, sd, lower, upper, mcse, bulk, tail, r_hat, flat.shape[1] / bulk])
    # Ranks hide an infinity or a NaN, which must not pass for convergence.
    table[4:, ~np.isfinite(sd)] = np.nan
    return table


def _split(series: Series) -> Series:
    half, odd = divmod(series.shape[2], 2)
    return (np.delete(series, half, axis=2) if odd else series).reshape(len(series), -1, half)


@lru_cache(maxsize=2)
def _score_table(n: int) -> Float[np.ndarray, " half_ranks"]:
    return normal_quantile((np.arange(2 * n - 1) / 2 + 1 - 3 / 8) / (n + 1 / 4)).astype(np.float32)


def _normal_scores(series: Series) -> Series:
    """Normal quantiles of the pooled ranks. Ties, which every rejected move makes, share their mean rank."""
    flat = series.reshape(len(series), -1)
    n = flat.shape[1]
    # Sorting whole numbers is several times as fast as finding an order. So each draw's bits are made to
    # sort as the draw does, and its place is written over the last few.
    place_bits = (n - 1).bit_length()
    keys = (flat + 0.0).astype(float, copy=False).view(np.int64)
    keys ^= (keys >> 63) & np.int64(2**63 - 1)
    keys &= -(2**place_bits)
    keys |= np.arange(n)
    keys.sort(axis=1)
    order = keys & (2**place_bits - 1)
    order += n * np.arange(len(flat))[:, None]
    keys >>= place_bits
    begins = np.ones(flat.shape, bool)
    np.not_equal(keys[:, 1:], keys[:, :-1], out=begins[:, 1:])
    # Ties are few, so all draws get their own rank's score first.
    table = _score_table(n)
    ranked = np.tile(table[::2], len(flat))
    tied = np.flatnonzero(~(begins.ravel() & np.append(begins.ravel()[1:], True)))
    runs = np.flatnonzero(begins.ravel()[tied])
    lengths = np.diff(runs, append=len(tied))
    ranked[tied] = np.repeat(table[2 * (tied[runs] % n) + lengths - 1], lengths)
    scores = np.empty(flat.size, np.float32)
    scores[order.ravel()] = ranked
    return scores.reshape(series.shape)


def _r_hat(series: Series) -> Float[np.ndarray, " series"]:
    n = series.shape[2]
    within = series.var(axis=2, ddof=1).mean(axis=1, dtype=float)
    return np.sqrt((n - 1) / n + series.mean(axis=2).var(axis=1, ddof=1, dtype=float) / within)


def _ess(series: np.ndarray) -> Float[np.ndarray, " series"]:
    """By Geyer's initial monotone sequence, over autocorrelations pooled across chains."""
    _, chains, n = series.shape
    series = series.astype(np.float32) if series.dtype == bool else series
    means = series.mean(axis=2, keepdims=True)
    centred = series - means
    scale = np.maximum(centred.max(axis=(1, 2), keepdims=True), -centred.min(axis=(1, 2), keepdims=True))
    centred /= scale
    centred = centred.astype(np.float32, copy=False)
    between = (means / scale).var(axis=1, ddof=1, dtype=float)

    def correlations(covariance: np.ndarray) -> np.ndarray:
        values = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / (covariance[:, :1] + between)
        values[:, 0] = 1
        return values

    last, lags = max((n - 3) // 2, 0), []
    for lag in range(min(_DIRECT_LAGS, n)):
        lags.append(np.vecdot(centred[..., lag:], centred[..., : n - lag]).mean(axis=1, dtype=float) / n)
        if lag % 4 == 3:
            correlation = correlations(np.stack(lags, axis=1))
            if not (correlation[:, ::2] + correlation[:, 1::2] > 0).all(axis=1).any():
                last = min(last, lag // 2)
                break
    else:
        size = 2 ** (2 * n - 1).bit_length()
        spectrum = np.fft.rfft(centred, size)
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1, dtype=float)
        correlation = correlations(np.fft.irfft(power, size)[:, :n] / n)
    even, odd = correlation[:, 0 : 2 * last + 1 : 2], correlation[:, 1 : 2 * last + 2 : 2]
    pairs = np.minimum.accumulate(even + odd, axis=1)
    used = np.minimum((pairs > 0).sum(axis=1, keepdims=True), last)
    total = np.where(np.arange(last + 1) < used, pairs, 0).sum(axis=1)
    time = 2 * total - 1 + np.maximum(np.take_along_axis(even, used, axis=1)[:, 0], 0)
    return np.where(scale.ravel() > 0, chains * n / np.maximum(time, 1 / np.log10(chains * n)), np.nan)
