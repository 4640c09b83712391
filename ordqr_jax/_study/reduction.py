"""What is kept of each fit's draws.

Ranking the draws, as a single fit's diagnostics do, would cost a study more than sampling them.
Clipping them to their central 99% also tames heavy tails, and gives nearly the same R-hat and bulk ESS.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._results.checks.diagnostics import mean_ess

if TYPE_CHECKING:
    from jaxtyping import Float

FIGURES = ("estimate", "sd", "lower", "upper", "ess", "r_hat")
# The ends of the clipping, and between them the ends of the interval.
_SHARES = np.array([0.005, 0.025, 0.975, 0.995])
# Few enough to stay in the processor's cache.
_NUMBERS_AT_ONCE = 2**18
# Up to this lag, autocorrelations are summed directly, which for nearly independent draws beats an FFT.
_DIRECT_LAGS = 64


def figures_of(
    draws: Float[np.ndarray, "sets chains draws parameters"], threads: int = 1
) -> Float[np.ndarray, "sets parameters figures"]:
    size = max(1, _NUMBERS_AT_ONCE // draws[0].size)
    parts = np.split(draws, range(size, len(draws), size))
    if threads == 1:
        return np.concatenate([_figures(part) for part in parts])
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(_figures, parts)))


@np.errstate(all="ignore")
def _figures(draws: np.ndarray) -> np.ndarray:
    sets, chains, length, _ = draws.shape
    centred = np.array(np.moveaxis(draws, 3, 1), float, order="C").reshape(-1, chains * length)
    mean = centred.mean(axis=1)
    centred -= mean[:, None]
    sd = np.sqrt(np.vecdot(centred, centred) / (chains * length - 1))
    # float32 halves the cost of the rest, and keeps seven digits of draws that are standardised.
    unit = np.where(np.isfinite(sd) & (sd > 0), sd, 1)
    centred *= 1 / unit[:, None]
    series = centred.astype(np.float32)
    ordered = np.sort(series, axis=1)
    share, below = np.modf(_SHARES * (chains * length - 1))
    left, right = ordered[:, below.astype(int)], ordered[:, below.astype(int) + 1]
    least, lower, upper, most = (left + share * (right - left)).T
    np.clip(series, least.astype(np.float32)[:, None], most.astype(np.float32)[:, None], out=series)
    checks = np.stack(_ess_and_r_hat(series.reshape(-1, chains, length)))
    # A chain that never moved, or that holds an infinity or a NaN, must not pass for converged.
    checks[:, ~(np.isfinite(sd) & (least < most))] = np.nan
    figures = [mean, sd, mean + unit * lower, mean + unit * upper, *checks]
    return np.stack(figures, axis=1).reshape(sets, -1, len(FIGURES))


def _ess_and_r_hat(series: Float[np.ndarray, "series chains draws"]) -> tuple[np.ndarray, np.ndarray]:
    """Both from split chains (Vehtari et al. 2021). The ESS is that of `mean_ess`, found more cheaply."""
    n = series.shape[2] // 2
    halves = np.concatenate([series[:, :, :n], series[:, :, -n:]], axis=1)
    total = halves.shape[1] * n
    means = halves.mean(axis=2)
    halves -= means[..., None]

    def covariance(lag: int) -> np.ndarray:
        return np.vecdot(halves[..., lag:], halves[..., : n - lag]).sum(axis=1, dtype=float) / total

    variance = covariance(0)
    within, pooled = variance * n / (n - 1), variance + means.var(axis=1, ddof=1, dtype=float)
    r_hat = np.sqrt(pooled / within)

    # Geyer's initial monotone sequence adds up pairs of autocorrelations, until a pair is not positive.
    time, pair = np.full(len(series), -1.0), np.full(len(series), np.inf)
    going = np.arange(len(series))
    for lag in range(0, min(_DIRECT_LAGS, n - 4), 2):
        even = 1 - (within - covariance(lag)) / pooled if lag else np.ones(len(going))
        pair = np.minimum(pair, even + 1 - (within - covariance(lag + 1)) / pooled)
        positive = pair > 0
        time[going] += np.where(positive, 2 * pair, np.maximum(even, 0))
        if not positive.all():
            going, halves, within, pooled, pair = (a[positive] for a in (going, halves, within, pooled, pair))
        if not len(going):
            break
    ess = total / np.maximum(time, 1 / np.log10(total))
    if len(going):
        ess[going] = mean_ess(series[going])
    return ess, r_hat
