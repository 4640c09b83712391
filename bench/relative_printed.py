"""The BORPS and composite samplers as their papers print them, in vectorised NumPy.

Each takes 0-based levels, of which none is empty, and returns a dict of arrays with one row a sweep.
They have the papers' own priors, free scale and free location. Only misprints are mended: BORPS's step 5
swaps min and max, and the composite step for beta writes c_k for alpha_k.
"""

import numpy as np
from scipy.linalg import cho_factor, solve_triangular
from scipy.special import log_ndtr, ndtri_exp


def truncated_normal(rng, mean, sd, lower, upper):
    """By the inverse cdf, in logs and on the side of the smaller tail."""
    low, high = (lower - mean) / sd, (upper - mean) / sd
    sign = np.where(low > 0, -1.0, 1.0)
    log_low, log_high = (
        log_ndtr(np.minimum(sign * low, sign * high)),
        log_ndtr(np.maximum(sign * low, sign * high)),
    )
    log_cdf = log_high + np.log1p(rng.random(np.shape(low)) * np.expm1(log_low - log_high))
    return np.clip(mean + sd * sign * ndtri_exp(log_cdf), lower, upper)


def mixing_weights(rng, residuals, spread, sigma):
    """1 / v, which is inverse Gaussian. `spread` is p (1 - p)."""
    return rng.wald(1 / (spread * np.maximum(np.abs(residuals), 1e-9 * sigma)), 1 / (2 * sigma * spread))


class Sorted:
    """Rows in order of level, so that each level's extremes come from one call."""

    def __init__(self, x, y):
        order = np.argsort(y, kind="stable")
        self.x, self.y = x[order], y[order]
        self.starts = np.searchsorted(self.y, np.arange(y.max() + 1))

    def bins(self, cutpoints):
        edges = np.concatenate([[-np.inf], cutpoints, [np.inf]])
        return edges[self.y], edges[self.y + 1]

    def room(self, z):
        """The interval open to each cut-point."""
        return np.maximum.reduceat(z, self.starts)[:-1], np.minimum.reduceat(z, self.starts)[1:]


def long_run(rng, fit, sweeps):
    """The printed sampler's ratios for the model and data of one of our fits, from its posterior means.

    That start spares it a burn-in. From the paper's own, the composite sampler's sigma collapses at once, and
    the cut-points have still not followed it after 60,000 sweeps of the knowledge data.
    """
    posterior = fit._posterior
    (outcome,), spec = posterior.design.outcomes, posterior.spec
    means = posterior.model.split(posterior.statistics["mean"][0])
    if spec.kind == "borps":
        start = means["beta"], means["cutpoint"]
        return borps(rng, outcome.x, outcome.codes, spec.quantile[0], sweeps, start)["ratio"]
    sigma = 0.5 / (len(outcome.x) * (spec.n_quantiles - 1))  # where the printed posterior has it
    start = *(sigma * means[block] for block in ("beta", "cutpoint", "alpha")), sigma
    return composite(rng, outcome.x, outcome.codes, spec.n_quantiles, sweeps, start)["ratio"]


def borps(rng, x, y, p, sweeps, start):
    """Grabski, De Vito and Engelhardt (2019), section 2.3. `start` is (beta, cut-points)."""
    rows = Sorted(x, y)
    x, (n, k), spread = rows.x, x.shape, p * (1 - p)
    beta, cutpoints = start
    z = truncated_normal(rng, x @ beta, 1.0, *rows.bins(cutpoints))
    theta, prior_precision = (1 - 2 * p) / spread, 1e-6 * np.eye(k)
    draws = []
    for _ in range(sweeps):
        residuals = z - x @ beta
        sigma = (1e-3 + residuals @ (p - (residuals < 0))) / rng.gamma(1e-3 + n)
        v = 1 / mixing_weights(rng, residuals, spread, sigma)
        weights = spread / (2 * sigma * v)
        root, _ = cho_factor((x.T * weights) @ x + prior_precision, check_finite=False)
        half = solve_triangular(root, (weights * (z - theta * v)) @ x, trans="T", check_finite=False)
        beta = solve_triangular(root, half + rng.standard_normal(k), check_finite=False)
        z = truncated_normal(rng, x @ beta + theta * v, weights**-0.5, *rows.bins(cutpoints))
        cutpoints = rng.uniform(*rows.room(z))
        draws.append((beta, cutpoints, sigma, beta / cutpoints[-1]))
    return dict(
        zip(("beta", "cutpoints", "sigma", "ratio"), map(np.array, zip(*draws, strict=True)), strict=True)
    )


def composite(rng, x, y, n_quantiles, sweeps, start):
    """Tian et al. (2024), section 3.3, with the L1/2 penalty and a = b = c = d = 0.5.

    The paper leaves the other priors open: here alpha_k is N(k - (K + 1) / 2, 10 ** 2), and the cut-points
    have Dirichlet weights of 1 under N(0, 10 ** 2). `ratio` is measured from the mean of alpha.
    `start` is (beta, cut-points, alpha, sigma).
    """
    rows = Sorted(x, y)
    x, (n, k) = rows.x, x.shape
    tau = np.arange(1, n_quantiles + 1)[:, None] / (n_quantiles + 1)
    spread = tau * (1 - tau)
    theta, alpha_mean = (1 - 2 * tau) / spread, np.arange(n_quantiles) - (n_quantiles - 1) / 2
    beta, cutpoints, alpha, sigma = start
    beta, bounds = beta.copy(), 2 * np.sqrt(np.abs(beta)) + np.sqrt(sigma)
    lambda_ = 3 * k * sigma / bounds.sum()
    z = truncated_normal(rng, x @ beta, sigma, *rows.bins(cutpoints))
    draws = []
    for _ in range(sweeps):
        cutpoints = truncated_normal(rng, 0.0, 10.0, *rows.room(z))
        residuals = z - x @ beta - alpha[:, None]
        v = 1 / mixing_weights(rng, residuals, spread, sigma)
        weights, offset = spread / (2 * v), theta * v
        scale = np.sum(weights * (residuals - offset) ** 2 / 2 + v) + lambda_ * bounds.sum() + 0.5
        sigma = scale / rng.gamma(1.5 * n * n_quantiles + 3 * k + 0.5)
        weights /= sigma
        row_weights = weights.sum(0)
        precision = (x.T * row_weights) @ x
        linear = (weights * (z - alpha[:, None] - offset)).sum(0) @ x
        _update_coordinates(rng, beta, precision, linear, bounds**2)
        bounds = np.sqrt(np.abs(beta)) + rng.exponential(sigma / lambda_, k)
        lambda_ = rng.gamma(3 * k + 0.5) / (0.5 + bounds.sum() / sigma)
        centre = x @ beta
        variance = 1 / (weights.sum(1) + 0.01)
        mean = variance * ((weights * (z - centre - offset)).sum(1) + 0.01 * alpha_mean)
        alpha = mean + np.sqrt(variance) * rng.standard_normal(n_quantiles)
        mean = centre + (weights * (alpha[:, None] + offset)).sum(0) / row_weights
        z = truncated_normal(rng, mean, row_weights**-0.5, *rows.bins(cutpoints))
        draws.append((beta.copy(), alpha, cutpoints, sigma, beta / (cutpoints[-1] - alpha.mean())))
    names = ("beta", "alpha", "cutpoints", "sigma", "ratio")
    return dict(zip(names, map(np.array, zip(*draws, strict=True)), strict=True))


def _update_coordinates(rng, beta, precision, linear, limits):
    """Each beta_j in turn from its normal on (-limit, limit). A plain draw is tried first, as it is quick."""
    sds = np.diag(precision) ** -0.5
    for j, (sd, limit, noise) in enumerate(zip(sds, limits, rng.standard_normal(len(beta)), strict=True)):
        mean = beta[j] + (linear[j] - precision[j] @ beta) * sd**2
        draw = mean + sd * noise
        beta[j] = draw if abs(draw) < limit else truncated_normal(rng, mean, sd, -limit, limit)
