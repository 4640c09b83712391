import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ordqr_jax as oq
from ordqr_jax._results.checks.diagnostics import summarise

X = np.column_stack([np.ones(10), np.linspace(-1, 2, 10), [1, 0, 0, 1, 0, 1, 1, 0, 1, 0], np.cos(range(10))])
Y = np.array([0, 1, 0, 2, 1, 3, 1, 2, 3, 3])
FIXED = (10.0, 12.0)
LAST, SECOND = oq.Probit(fixed_cutpoints=FIXED), oq.Probit(fixed_cutpoints=FIXED, anchor="first_second")


def weigh_the_prior(model, y, size=400_000):
    """The posterior means and the log marginal likelihood, each with its error, from SciPy alone."""
    rng, free_scale = np.random.default_rng(0), bool(model.fixed_cutpoints)
    beta = rng.normal([10 * free_scale, 0, 0, 0], 1, (size, 4))
    delta = rng.normal(0, 0.5, (size, y.max() - 1 - free_scale))
    sigma = np.sqrt(4 / rng.gamma(4, size=(size, 1))) if free_scale else np.ones((size, 1))
    if not free_scale:
        cutpoints = np.hstack([0 * sigma, np.exp(delta).cumsum(axis=1)])
    elif model.anchor == "first_last":
        cutpoints = 10 + 2 * np.hstack([0 * sigma, special.expit(delta), 0 * sigma + 1])
    else:
        cutpoints = 10 + np.hstack([0 * sigma, 0 * sigma + 2, 2 + np.exp(delta)])
    edges = np.pad(cutpoints, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    law = stats.t(model.df) if model.kind == "student_t" else stats.norm
    lower, upper = (law.cdf((edges[:, level] - beta @ X.T) / sigma) for level in (y, y + 1))
    weights = (upper - lower).prod(axis=1)
    shares, draws = weights / weights.sum(), np.hstack([beta, delta, *[sigma] * free_scale])
    means = shares @ draws
    evidence_error = weights.std() / weights.mean() / np.sqrt(size)
    return means, np.sqrt(shares**2 @ (draws - means) ** 2), np.log(weights.mean()), evidence_error


@functools.cache
def small_fit(model, method, top):
    prior = {"beta_mean": [10 * bool(model.fixed_cutpoints), 0, 0, 0], "beta_cov": 1, "delta_cov": 0.25}
    prior |= {"sigma_shape": 4, "sigma_scale": 4} if model.fixed_cutpoints else {}
    return oq.fit_arrays(np.minimum(Y, top), X, model, prior=oq.Prior(**prior), sampler=oq.Sampler(method))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method", "top"),
    [
        (LAST, "gibbs", 3),
        (SECOND, "free_variance", 3),
        (LAST, "gibbs", 2),
        (oq.Probit(), "tailored", 3),
        (oq.Probit(), "albert_chib", 3),
        (oq.Probit(), "gibbs", 1),
        (oq.StudentT(2.5, fixed_cutpoints=FIXED, anchor="first_second"), "auto", 3),
    ],
)
def test_means_and_evidence_match_an_independent_answer(model, method, top):
    means, mean_errors, evidence, evidence_error = weigh_the_prior(model, np.minimum(Y, top))
    fit = small_fit(model, method, top)
    table = fit.summary()[: len(means)]
    found = fit.log_marginal_likelihood("bridge" if method == "auto" else "chib").iloc[0]
    assert np.all(np.abs(table["mean"] - means) < 4 * np.hypot(table["mcse"], mean_errors))
    assert abs(found["estimate"] - evidence) < 4 * np.hypot(found["se"], evidence_error) < 0.2


def test_conversion_keeps_every_probability():
    fit = small_fit(LAST, "gibbs", 3)

    def below(model, *cutpoints):
        draws = oq.convert(fit, model)
        edges = np.column_stack([draws.get(name, name) + 0 * draws.iloc[:, 0] for name in cutpoints])
        means, sigma = draws.iloc[:, :4].to_numpy() @ X.T, np.reshape(draws.get("sigma", 1), (-1, 1, 1))
        return draws, stats.norm.cdf(edges[:, None], means[..., None], sigma)

    same, expected = below(LAST, 10.0, "cutpoint[2]", 12.0)
    np.testing.assert_allclose(same.mean(), fit.summary()["mean"])
    unit, found = below(oq.Probit(), 0.0, "cutpoint[2]", "cutpoint[3]")
    np.testing.assert_allclose(found, expected, atol=1e-10)
    np.testing.assert_allclose(np.exp(unit["delta[2]"]), unit["cutpoint[3]"] - unit["cutpoint[2]"])
    second, found = below(oq.Probit(fixed_cutpoints=(-1, 3), anchor="first_second"), -1.0, 3.0, "cutpoint[3]")
    np.testing.assert_allclose(found, expected, atol=1e-10)
    np.testing.assert_allclose(np.exp(second["delta[1]"]), second["cutpoint[3]"] - 3)
    with pytest.raises(oq.InputError, match="another model"):
        oq.convert(fit, oq.Logit())


def test_conversion_leaves_a_scale_equation_as_it_is():
    fit = oq.fit("PID ~ selfLR", oq.anes96(), oq.Probit(), scale="~ educ")
    draws = oq.convert(fit, oq.Probit(fixed_cutpoints=(0, 1)))
    np.testing.assert_allclose(draws["scale[educ]"], fit.draws["scale[educ]"])
    np.testing.assert_allclose(draws["selfLR"] / draws["sigma"], fit.draws["selfLR"])


def test_conversion_needs_an_intercept_to_stretch_about_a_cutpoint_other_than_zero():
    fit = oq.fit_arrays(Y, X[:, 1:], oq.Probit(fixed_cutpoints=(1, 2)))
    with pytest.raises(oq.InputError, match="Without an intercept"):
        oq.convert(fit, oq.Probit(fixed_cutpoints=(1, 3)))


@pytest.mark.slow
def test_the_algorithms_agree_after_rescaling():
    # The priors differ between identifications, so they are weak and the rows many. The bound allows them
    # a tenth of an sd, which is 2 / sqrt(rows).
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.normal(size=400)])
    y = np.digitize(x @ [0.8, 0.7] + rng.normal(size=400), [0, 0.8, 1.6])

    def rescaled(model, method, chains=4):
        draws = oq.convert(oq.fit_arrays(y, x, model, sampler=oq.Sampler(method, chains=chains)), oq.Probit())
        return summarise(draws.to_numpy().reshape(chains, -1, draws.shape[1]))

    tailored = rescaled(oq.Probit(), "tailored")
    for model, method in [(oq.Probit(), "albert_chib"), (LAST, "free_variance"), (SECOND, "free_variance")]:
        other = rescaled(model, method)
        allowed = 4 * np.hypot(other["mcse"], tailored["mcse"]) + 0.1 * tailored["sd"] * (
            model != oq.Probit()
        )
        assert np.all(np.abs(other["mean"] - tailored["mean"]) < allowed), model
        assert np.all(np.abs(other["sd"] - tailored["sd"]) < allowed), model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")  # Short runs are the harder test.
@pytest.mark.parametrize("model", [oq.Probit(), oq.Probit(fixed_cutpoints=(0, 1), anchor="first_second")])
def test_chib_errors_match_the_spread_over_seeds(model, seeds=30):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(150), rng.normal(size=(150, 7))])
    y = np.digitize(1 + x[:, 1:].sum(axis=1) / 2 + rng.normal(size=150), [0, 0.7, 1.5, 2.5])
    exact = oq.fit_arrays(y, x, model, sampler=oq.Sampler(draws=20_000)).log_marginal_likelihood().iloc[0]
    fits = (oq.fit_arrays(y, x, model, sampler=oq.Sampler("gibbs", draws=1000), seed=s) for s in range(seeds))
    runs = pd.concat([fit.log_marginal_likelihood("chib") for fit in fits])
    z = (runs["estimate"] - exact["estimate"]) / np.hypot(runs["se"], exact["se"])
    print(f"mean se {runs['se'].mean():.3f}, spread {runs['estimate'].std():.3f}, mean z {z.mean():.2f}")
    assert abs(z.mean()) < 4 / np.sqrt(seeds)
    assert stats.chi2.ppf(0.001, seeds) < np.sum(z**2) < stats.chi2.ppf(0.999, seeds)


@pytest.mark.slow
def test_the_logit_matches_the_exact_answer(shared):
    exact = json.loads((shared / "cases" / "probit_logit_link.expected.json").read_text())[0]
    prior = oq.Prior(beta_cov=10, delta_cov=1)
    fit = oq.fit("PID ~ age + educ + income", oq.anes96(), oq.Logit(), prior=prior)
    wanted = pd.DataFrame(exact["parameters"]).T
    table = fit.summary().loc[wanted.index]
    assert np.all(np.abs(table["mean"] - wanted["mean"]) < 4 * table["mcse"] + 0.01 * wanted["sd"])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: oq.Probit(anchor="first_second"), "Give fixed_cutpoints too"),
        (lambda: oq.Logit(fixed_cutpoints=(1, 0)), "lower cut-point first"),
        (lambda: oq.StudentT(0), "from 0.5"),
        (lambda: oq.fit_arrays(Y > 1, X, LAST), "Two levels"),
        (
            lambda: oq.fit_arrays(Y, X, oq.Probit(), prior=oq.Prior(sigma_shape=2)),
            "sigma_shape does not apply",
        ),
        (lambda: oq.fit_arrays(Y, X, oq.Probit(), sampler=oq.Sampler("free_variance")), "free_variance"),
        (lambda: oq.fit_arrays(Y, X, oq.Logit(), sampler=oq.Sampler("gibbs")), "no sampler 'gibbs'"),
    ],
)
def test_bad_settings_are_explained(attempt, message):
    with pytest.raises(oq.InputError, match=message):
        attempt()
