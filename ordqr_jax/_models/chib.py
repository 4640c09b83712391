"""Averages for the marginal likelihood by Chib (1995) and Chib and Jeliazkov (2001).

Each factor of the posterior ordinate is the mean of a series from a Markov chain, held as logarithms.
Errors of different runs are independent, and add by `math.hypot`.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, "chains draws"]


def log_mean(series: Series) -> tuple[float, float]:
    """The log of the mean of `exp(series)`, and its standard error."""
    return log_ratio([series], [])


def log_ratio(above: Sequence[Series], below: Sequence[Series]) -> tuple[float, float]:
    """The log of a product of means over another, and its standard error, for series of one run.

    To first order the error is the mean of one series, the signed sum of each term over its own mean. So
    that series' effective sample size accounts for the covariance between terms as well as over time.
    """
    from arviz_stats.base import array_stats

    terms = np.array([*above, *below], float)
    signs = np.array([1.0] * len(above) + [-1.0] * len(below))
    peaks = terms.max(axis=(1, 2), keepdims=True)
    if not np.all(np.isfinite(peaks)):
        return math.nan, math.nan
    values = np.exp(terms - peaks)
    means = values.mean(axis=(1, 2), keepdims=True)
    estimate = float(signs @ (peaks + np.log(means)).ravel())
    influence = np.tensordot(signs, values / means, axes=1)
    if not (sd := influence.std()):
        return estimate, 0.0
    ess = array_stats.ess(influence / sd, chain_axis=0, draw_axis=1, method="mean")
    return estimate, float(sd / np.sqrt(ess))
