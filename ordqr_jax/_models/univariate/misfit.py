"""Score tests of the asymmetric Laplace law, at the posterior means.

One test bends the law's cdf by polynomials (Neyman's smooth test), and the other lets its scale vary with
each covariate. Each uses the expected information, and allows for the parameters that were fitted.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ordqr_jax._models.univariate.model import Univariate
    from ordqr_jax._models.univariate.problem import Problem

# Of each test. Together they stay well under 5%, with room for small samples.
_SIZE = 0.01
# The tests look at evenly spaced rows, so that rows times levels times directions stay under this.
_MOST_NUMBERS = 2**21
_STEP = 1e-5


def is_rejected(
    model: Univariate, problem: Problem, draws: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> bool:
    position = model.position(problem, draws.mean(axis=(0, 1)))
    size, p = len(position), float(problem.quantile)
    stride = math.ceil(len(y) * model.n_levels * (size + model.n_columns) / _MOST_NUMBERS)
    x, y, weights = x[::stride], y[::stride], weights[::stride]
    if weights.sum() < 4 * size:
        return False
    parameters = model.report(problem, position + _STEP * np.eye(size + 1, size, -1))
    cdfs = model.cumulative(parameters, problem.quantile, x, 0)
    cdf = np.clip(cdfs[0], 1e-12, 1 - 1e-12)
    density = np.minimum((1 - p) * cdf, p * (1 - cdf))
    stretched = model.link.rough_inverse_cdf(cdf, problem.quantile) * density
    # Each is a direction in which every row's cdf at every cut-point could move.
    bends = [cdf * (1 - cdf) * (2 * cdf - 1) ** power for power in range(3)]
    scales = (x[:, : model.n_columns] @ problem.basis).T[:, None] * stretched
    directions = np.concatenate([(cdfs[1:] - cdfs[0]) / _STEP, bends, scales])

    changes = np.diff(directions, axis=1, prepend=0, append=0)
    probabilities = np.maximum(np.diff(cdf, axis=0, prepend=0, append=1), 1e-9)
    rows = np.arange(len(y))
    score = changes[:, y, rows] @ (weights / probabilities[y, rows])
    flat = (changes * np.sqrt(weights / probabilities)).reshape(len(changes), -1)
    information = flat @ flat.T
    units = np.sqrt(np.diag(information)) + 1e-300
    score, information = score / units, information / np.outer(units, units)
    # What is left of the other directions once the fitted parameters have taken their part.
    slopes = np.linalg.lstsq(information[:size, :size], information[:size, size:], rcond=1e-10)[0]
    score = score[size:] - slopes.T @ score[:size]
    information = information[size:, size:] - information[size:, :size] @ slopes
    return any(_is_large(score[part], information[part, part]) for part in (slice(3), slice(3, None)))


def _is_large(score: np.ndarray, information: np.ndarray) -> bool:
    strengths, axes = np.linalg.eigh(information)
    # A direction that the model already spans has nothing left to test.
    free = strengths > 1e-4
    if not (freedom := int(free.sum())):
        return False
    statistic = ((axes.T @ score)[free] ** 2 / strengths[free]).sum()
    # Wilson and Hilferty's approximation to the chi-square's quantile.
    spread = 2 / (9 * freedom)
    return statistic > freedom * (1 - spread + NormalDist().inv_cdf(1 - _SIZE) * math.sqrt(spread)) ** 3
