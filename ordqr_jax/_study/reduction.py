"""What is kept of each fit's draws.

Ranking the draws, as a single fit's diagnostics do, would cost a study nearly as much as sampling them.
Clipping them to their central 99% also tames heavy tails, and gives nearly the same R-hat and bulk ESS.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Float

from ordqr_jax._engine.cores import n_cores
from ordqr_jax._results.computed import diagnostics

FIGURES = ("estimate", "sd", "lower", "upper", "ess", "r_hat")
_LEVELS = np.array([0.005, 0.025, 0.975, 0.995])
_NUMBERS_AT_ONCE = 2**17


def figures_of(
    draws: Float[np.ndarray, "sets chains draws parameters"],
) -> Float[np.ndarray, "sets parameters figures"]:
    size = max(1, _NUMBERS_AT_ONCE // draws[0].size)
    with ThreadPoolExecutor(n_cores()) as pool:
        return np.concatenate(list(pool.map(_figures, np.split(draws, range(size, len(draws), size)))))


@np.errstate(all="ignore")
def _figures(draws: np.ndarray) -> np.ndarray:
    series = np.ascontiguousarray(np.moveaxis(draws, 3, 1)).reshape(-1, *draws.shape[1:3])
    mean, sd = series.mean(axis=(1, 2)), series.std(axis=(1, 2), ddof=1)
    # float32 halves the cost of the rest. Measured from a draw, it keeps seven digits of the spread.
    origin, unit = series[:, 0, 0], np.where(np.isfinite(sd) & (sd > 0), sd, 1)
    series = ((series - origin[:, None, None]) / unit[:, None, None]).astype(np.float32)
    ordered = np.sort(series.reshape(len(series), -1), axis=1)
    share, below = np.modf(_LEVELS * (ordered.shape[1] - 1))
    left, right = ordered[:, below.astype(int)], ordered[:, below.astype(int) + 1]
    least, lower, upper, most = (left + share * (right - left)).T
    clipped = np.clip(series, *(edge.astype(np.float32)[:, None, None] for edge in (least, most)))
    checks = np.stack([diagnostics.mean_ess(clipped), diagnostics._r_hat(diagnostics._split(clipped))])
    # Clipping hides an infinity or a NaN, which must not pass for convergence.
    checks[:, ~np.isfinite(sd)] = np.nan
    figures = [mean, sd, origin + unit * lower, origin + unit * upper, *checks]
    return np.stack(figures, axis=1).reshape(len(draws), -1, len(FIGURES))
