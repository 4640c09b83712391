import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ordqr_jax as oq

X = np.column_stack([np.ones(10), np.linspace(-1, 2, 10), [1, 0, 0, 1, 0, 1, 1, 0, 1, 0]])
Y = np.array([0, 1, 0, 2, 1, 3, 1, 2, 3, 3])
P, FIXED = 0.3, (10.0, 13.0)


@functools.cache
def by_weighting_the_prior(free_scale, size=400_000):
    """The posterior means and the log marginal likelihood, each with its error, from SciPy alone."""
    rng = np.random.default_rng(0)
    beta = rng.normal([10 * free_scale, 0, 0], 1.5, (size, 3))
    delta = rng.normal(0, 0.5, (size, 2 - free_scale))
    if free_scale:
        sigma = 2 / rng.gamma(4, size=(size, 1))
        cutpoints = 10 + 3 * np.hstack([0 * delta, 1 / (1 + np.exp(-delta)), 0 * delta + 1])
    else:
        sigma, cutpoints = np.ones((size, 1)), np.hstack([np.zeros((size, 1)), np.exp(delta).cumsum(axis=1)])
    edges = np.pad(cutpoints, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    errors = stats.laplace_asymmetric(np.sqrt(P / (1 - P)), scale=1 / np.sqrt(P * (1 - P)))
    lower, upper = (errors.cdf((edges[:, level] - beta @ X.T) / sigma) for level in (Y, Y + 1))
    weights = (upper - lower).prod(axis=1)
    shares, draws = weights / weights.sum(), np.hstack([beta, delta, sigma])[:, :5]
    means = shares @ draws
    evidence_error = weights.std() / weights.mean() / np.sqrt(size)
    return means, np.sqrt(shares**2 @ (draws - means) ** 2), np.log(weights.mean()), evidence_error


def small_fit(free_scale, method="gibbs", seed=0):
    prior = {"beta_mean": [10 * free_scale, 0, 0], "beta_cov": 2.25, "delta_cov": 0.25}
    prior |= {"sigma_shape": 4, "sigma_scale": 2} if free_scale else {}
    model = oq.Quantile(P, fixed_cutpoints=FIXED if free_scale else None)
    return oq.fit_arrays(Y, X, model, prior=oq.Prior(**prior), sampler=oq.Sampler(method), seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("free_scale", "method"), [(False, "gibbs"), (True, "gibbs"), (False, "gibbs_rejection")]
)
def test_means_and_evidence_match_an_independent_answer(free_scale, method):
    means, mean_errors, evidence, evidence_error = by_weighting_the_prior(free_scale)
    fit = small_fit(free_scale, method)
    table, chib = fit.summary()[:5], fit.log_marginal_likelihood("chib").iloc[0]
    assert np.all(np.abs(table["mean"] - means) < 4 * np.hypot(table["mcse"], mean_errors))
    assert abs(chib["estimate"] - evidence) < 4 * np.hypot(chib["se"], evidence_error) < 0.2
    assert table["acceptance"].iloc[0] == pytest.approx(0.44 if free_scale else 0.337, abs=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")  # Short runs are the harder test.
@pytest.mark.parametrize(
    ("case", "data"),
    [("sim_or1_p25", "data25j4"), ("sim_or2_p25", "data25j3")],
)
def test_chib_errors_match_the_spread_about_the_exact_value(shared, case, data):
    exact = json.loads((shared / "cases" / f"{case}.expected.json").read_text())[0]["log_marginal_likelihood"]
    table, or2 = pd.read_csv(shared / "data" / f"{data}.csv"), "or2" in case
    model = oq.Quantile(0.25, fixed_cutpoints=(0, 3) if or2 else None)
    prior = oq.Prior(beta_cov=10, **({"sigma_shape": 2.5, "sigma_scale": 4} if or2 else {"delta_cov": 0.25}))
    sampler = oq.Sampler("gibbs", draws=2000, warmup=300)
    fits = [
        oq.fit("y ~ x2 + x3", table, model, prior=prior, sampler=sampler, seed=seed) for seed in range(20)
    ]
    runs = pd.concat(fit.log_marginal_likelihood("chib") for fit in fits)
    z = (runs["estimate"] - exact) / runs["se"]
    assert abs(z.mean()) < 4 / np.sqrt(20)
    assert 0.001 < stats.chi2(19).cdf(19 * z.var()) < 0.999


def test_a_prior_that_pins_one_coefficient_does_not_round_away_the_data():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(200), rng.normal(1, 1, (200, 3))])
    y = np.digitize(x @ [0, 1, -1, 0] + 2 * rng.laplace(size=200), [0, 2])
    prior = oq.Prior(beta_cov=[100, 100, 100, 2e-10])
    fits = (oq.fit_arrays(y, x, prior=prior, sampler=oq.Sampler(method)) for method in ("gibbs", "auto"))
    gibbs, exact = (fit.summary() for fit in fits)
    assert np.all(np.abs(gibbs["mean"] - exact["mean"]) < 4 * np.hypot(gibbs["mcse"], exact["mcse"]))
    assert np.all(np.abs(gibbs["sd"] / exact["sd"] - 1) < 4 / np.sqrt(gibbs["ess_bulk"].min()))
