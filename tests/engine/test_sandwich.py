import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ordqr_jax as oq
from ordqr_jax._engine.sandwich import Units, design_variance

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")


def clustered(clusters=40, size=30):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(clusters), size)
    x = rng.normal(size=clusters)[cluster] + rng.normal(size=len(cluster))
    y = x / 2 + rng.normal(size=clusters)[cluster] + rng.logistic(size=len(cluster)) > 0
    columns = {"x": x, "y": y.astype(int), "cluster": cluster, "stratum": cluster % 4, "population": 25}
    return pd.DataFrame(columns).assign(w=rng.uniform(1, 5, len(cluster)))


def by_hand(data, inside, share_unsampled):
    """A weighted logistic regression's estimates, and their design-based standard errors."""
    x, w = np.c_[np.ones(len(data)), data.x], (data.w * inside).to_numpy()

    def scores(beta):
        return x * (w * (data.y.to_numpy() - special.expit(x @ beta)))[:, None]

    beta = optimize.root(lambda beta: scores(beta).sum(axis=0), np.zeros(2)).x
    chance = special.expit(x @ beta)
    bread = np.linalg.inv((x.T * w * chance * (1 - chance)) @ x)
    totals = pd.DataFrame(scores(beta)).groupby([data.stratum, data.cluster]).sum()
    meat = sum(len(part) * part.cov().to_numpy() for _, part in totals.groupby("stratum")) * share_unsampled
    return beta, np.sqrt(np.diag(bread @ meat @ bread))


@pytest.mark.parametrize(
    ("population", "subset", "freedom"), [(None, None, 36), ("population", "cluster >= 8", 28)]
)
def test_the_sds_are_the_designs_standard_errors(population, subset, freedom):
    data = clustered()
    survey = oq.Survey(weights="w", strata="stratum", cluster="cluster", population=population, subset=subset)
    fit = oq.fit("y ~ x", data, "logit", survey=survey, sampler=oq.Sampler(draws=20_000))
    beta, errors = by_hand(data, data.eval(subset) if subset else 1, 1 - 10 / 25 if population else 1)
    assert np.all(np.abs(fit.summary()["mean"] - beta) < 0.05 * errors)
    widening = stats.t.ppf(0.975, freedom) / stats.norm.ppf(0.975)
    # The posterior's covariance is the bread, with a Monte Carlo error of half a percent.
    np.testing.assert_allclose(fit.summary()["sd"], widening * errors, rtol=0.025)
    assert any("degrees of freedom" in text for text in fit.warnings) == (freedom < 30)


def test_robust_intervals_count_each_case_of_a_weighted_row():
    scores, counts = np.random.default_rng(0).normal(size=(5, 2)), np.array([1, 3, 2, 1, 4])
    whole = np.array([11.0]), np.array([np.inf])
    found = design_variance(scores, counts, Units(np.arange(5), np.zeros(5, int), *whole, True))
    np.testing.assert_allclose(found, 11 * np.cov(np.repeat(scores, counts, axis=0).T))


def test_robust_intervals_are_the_usual_ones_when_the_model_is_right():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, 20_000)
    rows = pd.DataFrame({"x": x, "y": np.digitize(x + 2 * rng.laplace(size=len(x)), [0, 2])})
    data = rows.value_counts().reset_index()
    plain, robust = (oq.fit("y ~ x", data, weights="count", robust=flag).summary() for flag in (False, True))
    np.testing.assert_allclose(robust["sd"], plain["sd"], rtol=0.05)


def test_a_survey_fit_has_no_evidence_or_dic_and_is_saved_whole(tmp_path):
    data = clustered()
    fit = oq.fit("y ~ x", data, oq.Quantile([0.4, 0.6]), survey=oq.Survey(weights="w", cluster="cluster"))
    fit.save(tmp_path / "fit.nc")
    opened = oq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.effects(), fit.effects())
    for figure in (opened.dic, opened.log_marginal_likelihood, opened.loo):
        with pytest.raises(oq.InputError, match="survey design"):
            figure()
    after, before = (fit.predict(data.assign(x=data.x + step))["mean"].loc[0.4] for step in (1, 0))
    average = np.average(after - before, axis=0, weights=data.w)
    np.testing.assert_allclose(fit.effects({"x": "x + 1"})["mean"].loc[0.4], average, atol=1e-6)


def test_robust_intervals_leave_a_right_flexible_law_alone_though_its_shapes_are_barely_identified():
    # With three levels and one 0/1 covariate the model is saturated, so the sandwich has nothing to mend.
    data = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [0, 1, 2] * 2, "n": [300, 200, 100, 150, 200, 250]})
    model = oq.Quantile(0.3, error="sinh_arcsinh")
    plain, robust = (oq.fit("y ~ x", data, model, weights="n", robust=flag) for flag in (False, True))
    for table in (oq.Fit.summary, oq.Fit.effects):
        widths = [table(fit).eval("upper - lower") for fit in (plain, robust)]
        np.testing.assert_allclose(*widths, rtol=0.05)


def test_a_flexible_laws_intervals_double_when_each_row_is_in_its_cluster_four_times():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    data = pd.DataFrame({"x": x, "y": np.digitize(x + rng.normal(size=len(x)), [-1.5, -0.5, 0.5, 1.5])})
    copies, model = pd.concat([data.reset_index()] * 4), oq.Quantile(0.3, error="sinh_arcsinh")
    plain = oq.fit("y ~ x", copies, model).summary()
    clustered = oq.fit("y ~ x", copies, model, survey=oq.Survey(cluster="index")).summary()
    # The scores' own variance is within about a tenth of its expectation.
    np.testing.assert_allclose(clustered["sd"], 2 * plain["sd"], rtol=0.12)


def test_a_subset_alone_has_the_degrees_of_freedom_of_its_own_rows():
    data = oq.anes96().assign(row=range(944))
    with pytest.warns(oq.FitWarning, match="only 24 degrees of freedom"):
        oq.fit("vote ~ age", data, "probit", survey=oq.Survey(subset="row < 25"))
