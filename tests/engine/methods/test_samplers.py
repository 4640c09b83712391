"""The samplers that need only the log density, against quadrature and against each other."""

import numpy as np
import pytest
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._results.checks.diagnostics import summarise
from tests import oracle

X, Y = oracle.tiny_data()
PRIOR = oq.Prior(beta_cov=4.0, delta_cov=0.25)
LIMIT = 4


@pytest.fixture(scope="module")
def exact():
    return oracle.or1(X, Y, 0.3, 4.0, 0.25, [(-3.5, 3.5), (-1.5, 5.5), (-0.8, 2.4)])


def fit(method, model=None, prior=PRIOR, seed=0):
    return oq.fit_arrays(
        Y, X, model or oq.Quantile(0.3), prior=prior, sampler=oq.Sampler(method, draws=6000), seed=seed
    )


@pytest.mark.parametrize("method", ["independence", "hmc", pytest.param("nuts", marks=pytest.mark.slow)])
def test_matches_quadrature(method, exact):
    assert np.abs(oracle.z_scores(fit(method)._posterior.run.draws[0], exact)).max() < LIMIT


def test_the_check_fails_on_a_slightly_wrong_posterior(exact):
    wrong = fit("independence", prior=oq.Prior(beta_cov=3.0, delta_cov=0.25))
    assert np.abs(oracle.z_scores(wrong._posterior.run.draws[0], exact)).max() > LIMIT


def test_evidence_and_its_error_match_quadrature_over_20_seeds(exact):
    table = np.array([fit("independence", seed=seed).log_marginal_likelihood().iloc[0] for seed in range(20)])
    z = (table[:, 0] - exact.log_evidence) / table[:, 1]
    assert abs(z.mean()) * 20**0.5 < LIMIT
    assert stats.chi2.ppf(0.0005, 20) < z @ z < stats.chi2.ppf(0.9995, 20)


def test_dic_matches_quadrature(exact):
    cutpoints = np.array([[0, np.exp(exact.mean[2])]])
    deviance = -2 * oracle.row_log_likelihoods(X, Y, 0.3, exact.mean[None, :2], cutpoints).sum()
    dics = [fit("independence", seed=seed).dic()["dic"].item() for seed in range(20)]
    assert abs(np.mean(dics) - (-4 * exact.mean_log_likelihood - deviance)) < LIMIT * stats.sem(dics)


def test_fixed_cutpoints_away_from_zero_match_quadrature():
    at, volume = oracle.grid((3, 8), (-1.5, 5), (0.15, 3.2), points=51)
    rows = oracle.row_log_likelihoods(X, Y, 0.3, at[:, :2], np.tile([5.0, 7.0], (len(at), 1)), at[:, 2:])
    log_prior = stats.norm.logpdf(at[:, :2], [4, 0], 2).sum(1) + stats.invgamma.logpdf(at[:, 2], 6, scale=4)
    exact = oracle.integrate(at, volume, rows.sum(1), log_prior)
    prior = oq.Prior(beta_mean=[4, 0], beta_cov=4.0, sigma_shape=6, sigma_scale=4)
    result = fit("auto", oq.Quantile(0.3, fixed_cutpoints=[5, 7]), prior)
    assert np.abs(oracle.z_scores(result._posterior.run.draws[0], exact)).max() < LIMIT
    estimate, se = result.log_marginal_likelihood().iloc[0]
    assert abs(estimate - exact.log_evidence) < LIMIT * se


@pytest.mark.filterwarnings("ignore:Separation")
def test_separation_matches_quadrature():
    x = np.c_[np.ones(40), np.linspace(-1, 1, 40)]
    y = np.digitize(x[:, 1], [-0.3, 0.3])
    exact = oracle.or1(x, y, 0.5, 100.0, 1.0, [(-2, 24), (2, 62), (0.5, 3.9)], points=61)
    result = oq.fit_arrays(y, x, prior=oq.Prior(beta_cov=100.0, delta_cov=1.0))
    assert result.converged
    assert any("prior decides" in text for text in result.warnings)
    assert np.abs(oracle.z_scores(result._posterior.run.draws[0], exact)).max() < LIMIT


@pytest.mark.slow
def test_100_covariates_on_300_rows_at_extreme_levels_match_gibbs():
    rng = np.random.default_rng(1)
    x = np.c_[np.ones(300), rng.normal(size=(300, 100))]
    y = np.digitize(0.7 * x[:, 1:6].sum(1) + rng.normal(size=300), [-1, 0, 1])
    settings = {"model": oq.Quantile([0.01, 0.5, 0.99]), "prior": oq.Prior(beta_cov=10.0, delta_cov=0.25)}
    auto = oq.fit_arrays(y, x, **settings)
    gibbs = oq.fit_arrays(y, x, **settings, sampler=oq.Sampler("gibbs", draws=40_000, warmup=5000))
    assert auto.converged
    assert auto._posterior.run.methods == ("hmc",) * 3
    centre = auto._posterior.run.draws.mean((1, 2), keepdims=True)
    for power in (1, 2):
        a, b = (summarise((f._posterior.run.draws - centre) ** power) for f in (auto, gibbs))
        z = (a["mean"] - b["mean"]) / np.hypot(a["mcse"], b["mcse"])
        assert np.abs(z).max() < stats.norm.isf(0.001 / 4 / z.size)
