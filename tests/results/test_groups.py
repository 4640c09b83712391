"""What a panel's fit gives, against sums over a plain grid of effects."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import ordqr_jax as oq
from ordqr_jax._likelihood.groups import rules
from ordqr_jax._models.grouped import centring
from ordqr_jax._results.computed import tiles
from ordqr_jax._results.computed.tiles import thinned
from tests import panels

pytestmark = pytest.mark.filterwarnings(
    "ignore:LOO", "ignore:The default prior", "ignore:The fit has not conv"
)

TABLE = panels.simulate([2, 3, 6, 9] * 8, sd=1.2, slope_sd=0.5, seed=4)
SHORT = oq.Sampler(draws=500)
CASES = {
    "logit with a scale": ("y ~ x + (1 | id)", oq.Logit(), "~ t"),
    "fixed cut-points": ("y ~ x + (1 | id)", oq.Quantile(0.3, fixed_cutpoints=(1, 4)), None),
    "slope": ("y ~ x + (1 + t | id)", oq.Probit(), None),
}


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    formula, spec, scale = CASES[request.param]
    return oq.fit(formula, TABLE, spec, scale=scale, sampler=SHORT)


@pytest.fixture(scope="module")
def logit():
    return oq.fit("y ~ x + (1 | id)", TABLE, "logit", sampler=SHORT)


def on_grid(fit, draws):
    """For each draw: the grid's effects, each node's log part of each group's likelihood, and its cdfs."""
    posterior = fit._posterior
    for parameters in thinned(posterior, 0, draws).parameters:
        own = posterior.design, posterior.spec, posterior.model, parameters
        effects, terms = panels.log_terms(*own, 161 if posterior.model.covariance.size == 1 else 31)
        yield effects, terms, panels.below_cutpoints(*own, effects)


def test_each_groups_effects_and_predictions_are_those_given_its_rows(fit):
    draws, moments, below = 200, 0, 0
    for effects, terms, cdfs in on_grid(fit, draws):
        shares = softmax(terms, axis=0)
        moments += np.stack([effects.T @ shares, effects.T**2 @ shares]).reshape(2, -1) / draws
        below += np.einsum("nr,nrc->rc", shares[:, TABLE["id"]], cdfs) / draws
    found, sds = fit.group_effects(draws=draws), np.sqrt(moments[1] - moments[0] ** 2)
    assert (abs(found["mean"] - moments[0]) < 4 * sds / np.sqrt(draws)).all()
    assert (found["sd"] / sds).mean() == pytest.approx(1, abs=0.03)
    assert found["rows"].tolist()[:4] == [2, 3, 6, 9]
    # No probability has a posterior sd above a quarter.
    own = fit.predict(group=True, draws=draws)["mean"].cumsum(axis=1).iloc[:, :-1]
    np.testing.assert_allclose(own, below, atol=4 * 0.25 / np.sqrt(draws))


def test_predictions_average_over_the_population_by_default(fit):
    posterior, below = fit._posterior, 0
    for parameters in thinned(posterior, 0, 3).parameters:
        points = 601 if posterior.model.covariance.size == 1 else 61
        effects, log_masses = panels.grid_of_effects(posterior.model.split(parameters), points)
        cdfs = panels.below_cutpoints(posterior.design, posterior.spec, posterior.model, parameters, effects)
        below += np.tensordot(np.exp(log_masses), cdfs, 1) / 3
    found = fit.predict(TABLE.drop(columns="id"), draws=3)["mean"].cumsum(axis=1).iloc[:, :-1]
    np.testing.assert_allclose(found, below, atol=1e-4)


def test_the_log_likelihood_is_by_group(fit):
    found = fit.to_datatree(log_likelihood=True, draws=4)["log_likelihood"]["y"]
    assert found.dims == ("chain", "draw", "group")
    exact = [logsumexp(terms, axis=0) for _, terms, _ in on_grid(fit, 4)]
    np.testing.assert_allclose(found[:, 0], exact, atol=0.02)


def test_loo_leaves_out_a_whole_group(logit):
    without = oq.fit("y ~ x + (1 | id)", TABLE[TABLE["id"] != 3], "logit")._posterior
    model, design = logit._posterior.model, logit._posterior.design
    each = [
        logsumexp(panels.log_terms(design, oq.Logit(), model, parameters, 41)[1][:, 3])
        for parameters in thinned(without, 0, 400).parameters
    ]
    found = logit.loo(pointwise=True)
    assert found.index.name == "id" and logit.loo()["elpd_loo"].item() == pytest.approx(
        found["elpd_loo"].sum()
    )
    error = np.exp(each).std() / np.exp(each).mean() * np.sqrt(1 / 400 + 1 / 1000)
    assert found.loc[3, "elpd_loo"] == pytest.approx(np.log(np.exp(each).mean()), abs=4 * error)


@pytest.mark.slow
def test_a_pooled_fit_is_compared_on_the_panels_groups(logit):
    pooled = oq.fit("y ~ x", TABLE, "logit", sampler=SHORT)
    renamed = oq.fit("y ~ x + (1 | name)", TABLE.assign(name=-TABLE["id"]), "logit", sampler=SHORT)
    found = oq.compare({"panel": logit, "pooled": pooled, "renamed": renamed}, loo=True)
    rows = pooled.to_datatree(log_likelihood=True)["log_likelihood"]["y"].to_numpy().reshape(-1, len(TABLE))
    by_group = rows @ np.eye(32)[TABLE["id"]]
    plain = -np.log(np.exp(-by_group).mean(axis=0)).sum()
    assert found.loc["pooled", "elpd_loo"] == pytest.approx(plain, abs=0.3)
    assert found.loc[["panel", "renamed"], "elpd_diff_se"].max() < 0.2
    with pytest.raises(oq.InputError, match="group the rows differently"):
        oq.compare([logit, oq.fit("y ~ x + (1 | item)", TABLE, "logit", sampler=SHORT)], loo=True)


def test_a_named_group_gets_its_own_effects(logit):
    rows, draws = TABLE[TABLE["id"] == 7], logit.group_draws(100)["id", "Intercept", 7]
    population = logit.draws.loc[draws.index]
    predictor = (population["Intercept"] + draws).to_numpy() + np.outer(rows["x"], population["x"])
    lowest = (1 / (1 + np.exp(predictor))).mean(axis=1)
    for group in (7, {"id": "7"}, True):
        np.testing.assert_allclose(logit.predict(rows, group=group, draws=100)["mean"][0], lowest, atol=1e-6)
    curve = logit.curves("x", at=[0], group=7, draws=100)["mean"].iloc[0]
    assert curve == pytest.approx((1 / (1 + np.exp(population["Intercept"] + draws))).mean(), abs=1e-6)


def test_an_unseen_group_is_a_new_draw_from_the_population(logit):
    rows = TABLE.head(3).assign(id=99)
    with pytest.warns(oq.FitWarning, match="new draw from the population"):
        new = logit.predict(rows, group=True)
    average = logit.predict(rows)
    np.testing.assert_allclose(new["mean"], average["mean"], atol=0.01)
    assert ((new["upper"] - new["lower"])[0] > 2 * (average["upper"] - average["lower"])[0]).all()


def test_odds_ratios_are_those_within_a_group(logit):
    found = logit.odds_ratios()
    assert found.loc["x", "mean"] == pytest.approx(np.exp(logit.draws["x"]).mean())
    assert "within a group" in repr(found) and "within a group" in str(oq.table(logit, show="odds_ratios"))


def test_long_work_gives_the_same_in_a_compiled_program(logit, monkeypatch):
    def both():
        return pd.concat([logit.predict(group=group, draws=40) for group in (None, True)])

    in_numpy = both()
    monkeypatch.setattr(tiles, "_MOST_HOST_SECONDS", 0)
    np.testing.assert_allclose(both(), in_numpy, atol=1e-6)
    for group in (None, True):
        expected = logit.predict(group=group, draws=1000)["mean"]
        drawn = logit.predict_draws(group=group, draws=1000)
        shares = [(drawn == level).to_numpy().mean() for level in expected]
        np.testing.assert_allclose(shares, expected.mean(), atol=4 * 0.5 / np.sqrt(drawn.size))


def test_a_saved_fit_gives_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = oq.load(tmp_path / "fit.nc")
    assert again.group_effects(draws=50).equals(fit.group_effects(draws=50))
    assert again.predict(TABLE, group=True, draws=50).equals(fit.predict(TABLE, group=True, draws=50))
    assert again.dic().equals(fit.dic())


def test_a_rule_that_is_too_coarse_gets_a_warning(logit, monkeypatch):
    assert not any("integrals" in text for text in logit.warnings)
    right = rules.ladder
    monkeypatch.setattr(
        rules, "ladder", lambda n, rung: right(n, rung) if rung else rules.gauss_hermite(n, 1)
    )
    monkeypatch.setattr(centring._Search, "refine", lambda self, first: (0, 0.0, 0.0))
    monkeypatch.setattr(centring, "_FREE_WORK", 0)
    with pytest.warns(oq.FitWarning, match="integrals over the group effects are not exact"):
        oq.fit("y ~ x + (1 | id)", TABLE, oq.Quantile(0.3), sampler=oq.Sampler("independence", draws=500))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": {"item": 1}}, "no groups of 'item'"),
        ({"group": [1, 2]}, "Give one id"),
        ({"group": {}}, "group is empty"),
        ({"group": True}, "Name a column of ids"),
        ({"group": 1, "prior": True}, "Under the prior"),
    ],
)
def test_a_bad_group_is_refused(logit, options, message):
    with pytest.raises(oq.InputError, match=message):
        logit.effects(draws=10, **options)


def test_what_needs_groups_says_so(logit):
    with pytest.raises(oq.InputError, match="needs the ids"):
        logit.predict(TABLE.drop(columns="id"), group=True)
    with pytest.raises(oq.InputError, match="This fit has no groups"):
        oq.fit("y ~ x", TABLE, sampler=SHORT).group_effects()


def test_the_command_reports_a_sweeps_groups(tmp_path):
    TABLE.to_csv(tmp_path / "panel.csv", index=False)
    effects = 'effects=[{name = "new", after = {x = "x + 1"}, group = 99}]'
    options = ["--quantile", "0.4,0.5", "--draws", "500", "--set", effects, "--json", "--out", "out"]
    command = [sys.executable, "-m", "ordqr_jax", "fit", "panel.csv", "y ~ x + (1 | id)", *options]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    record = json.loads(done.stdout)["fits"][1]
    assert "Groups of id: 32, with 2 to 9 rows each" in record["read"]
    assert "has not seen id '99'" in record["warnings"][0] and done.stderr.count("has not seen") == 1
    means = oq.load(tmp_path / "out").group_effects()["mean"]
    np.testing.assert_allclose([row["mean"] for row in record["group_effects"]], means.loc[0.5])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "group_effects.csv")["mean"], means)
    assert 'alt="Group effects"' in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_nested_groups_have_results_too(tmp_path):
    table = panels.simulate([12] * 40).assign(school=lambda t: t.id // 4)
    fit = oq.fit("y ~ x + (1 | school/id)", table, "probit")
    draws = fit.group_draws(200)
    population = fit.draws.loc[draws.index]
    start = population["Intercept"] + draws["school", "Intercept", 2]
    lowest, row = panels.cdf_of(oq.Probit()), {"x": [0.0]}
    in_class = fit.predict(row, group={"school": 2, "id": 9}, draws=200)["mean"][0].item()
    assert in_class == pytest.approx(lowest(-start - draws["school:id", "Intercept", "2:9"]).mean(), abs=1e-6)
    in_school = fit.predict(row, group={"school": 2}, draws=200)["mean"][0].item()
    spread = np.hypot(1, population["sd[school:id:Intercept]"])
    assert in_school == pytest.approx(lowest(-start / spread).mean(), abs=1e-6)
    assert len(fit.plot_group_effects(draws=200).axes) == 2
    assert fit.to_arviz(draws=200).posterior_predictive["y"].shape == (4, 50, 480)
    fit.save(tmp_path / "fit.nc")
    assert oq.load(tmp_path).group_draws(200).equals(draws)
    with pytest.raises(oq.InputError, match="cannot be integrated out"):
        fit.loo()
