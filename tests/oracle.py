"""Exact posteriors of tiny problems by quadrature, written from the definitions with SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Exact(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float
    mean_log_likelihood: float


def laplace(p):
    """The standard asymmetric Laplace law whose p-quantile is 0."""
    return stats.laplace_asymmetric(np.sqrt(p / (1 - p)), scale=1 / np.sqrt(p * (1 - p)))


def row_log_likelihoods(x, y, p, beta, cutpoints, sigma=1.0):
    """Shape (points, rows), for `beta` (points, columns) and `cutpoints` (points, levels - 1)."""
    edges = np.pad(cutpoints, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    lower, upper = ((edges[:, index] - beta @ x.T) / sigma for index in (y, y + 1))
    law = laplace(p)
    with np.errstate(all="ignore"):
        return np.log(np.where(lower > 0, law.sf(lower) - law.sf(upper), law.cdf(upper) - law.cdf(lower)))


def grid(*ranges, points=41):
    """Every point of a box, and the volume that each stands for."""
    axes = [np.linspace(low, high, points) for low, high in ranges]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes)), np.prod([a[1] - a[0] for a in axes])


def integrate(points, volume, log_likelihood, log_prior):
    mass = np.exp(log_likelihood + log_prior)
    weights = mass / mass.sum()
    on_boundary = ((points == points.min(0)) | (points == points.max(0))).any(1)
    assert weights[on_boundary].sum() < 1e-4, "the box must hold the posterior"
    mean = weights @ points
    held = weights > 0
    sd = np.sqrt(weights @ (points - mean) ** 2)
    return Exact(mean, sd, np.log(mass.sum() * volume), weights[held] @ log_likelihood[held])


def or1(x, y, p, beta_var, delta_var, ranges, points=41):
    """Two coefficients and three levels."""
    at, volume = grid(*ranges, points=points)
    cutpoints = np.c_[np.zeros(len(at)), np.exp(at[:, 2])]
    log_prior = stats.norm.logpdf(at, scale=np.sqrt([beta_var, beta_var, delta_var])).sum(1)
    return integrate(at, volume, row_log_likelihoods(x, y, p, at[:, :2], cutpoints).sum(1), log_prior)


def tiny_data(n=40, seed=0):
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(n), rng.normal(size=n)]
    return x, np.digitize(x @ [1, 1.5] + rng.laplace(size=n) * 2, [0, 2.5])


def z_scores(draws, exact):
    """How far the means and variances of (chains, draws, parameters) are off, in Monte Carlo errors."""
    from arviz_stats.base import array_stats

    draws = draws[..., : len(exact.mean)]
    errors = np.concatenate([draws - exact.mean, (draws - exact.mean) ** 2 - exact.sd**2], axis=-1)
    return errors.mean((0, 1)) / array_stats.mcse(errors, chain_axis=0, draw_axis=1, method="mean")
