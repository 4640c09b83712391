"""Slopes, curves, contrasts and odds ratios."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq
from tests.results.computed import peer_margins
from tests.results.survey import BANDS, exact_probabilities, survey

PEER = json.loads(peer_margins.FILE.read_text())
ASKED = {
    "slope_age": lambda fit: fit.slopes("age"),
    "slope_vote": lambda fit: fit.slopes("vote"),
    "slope_by": lambda fit: fit.slopes("selfLR", by="vote"),
    "effect": lambda fit: fit.effects({"age": 60}, before={"age": 30}),
    "curve": lambda fit: fit.curves("selfLR", at=[2, 6], by="vote", draws=4000),
}


@pytest.fixture(scope="module")
def logit():
    return oq.fit(peer_margins.FORMULA, oq.anes96(), oq.Logit())


@pytest.fixture(scope="module")
def at_the_peers_estimates(logit):
    first, *others = PEER["cutpoints"]
    values = PEER["beta"] | {"Intercept": -first}
    values |= {f"cutpoint[{j + 2}]": cutpoint - first for j, cutpoint in enumerate(others)}
    values |= {f"delta[{j + 1}]": gap for j, gap in enumerate(np.log(np.diff(PEER["cutpoints"])))}
    values = {name.replace(" ", ""): value for name, value in values.items()}
    draws = np.array([[[[values[name.replace(" ", "")] for name in logit.draws]]]])
    run = dataclasses.replace(logit._posterior.run, draws=draws)
    return oq.Fit(dataclasses.replace(logit._posterior, run=run))


@pytest.mark.parametrize("name", ASKED)
def test_against_marginaleffects(logit, at_the_peers_estimates, name):
    np.testing.assert_allclose(ASKED[name](at_the_peers_estimates)["mean"], PEER[name]["estimate"], rtol=1e-4)
    # A posterior sd and the delta method's standard error agree only as the rows grow.
    np.testing.assert_allclose(ASKED[name](logit)["sd"], PEER[name]["std_error"], rtol=0.15)


def test_a_slope_is_the_derivative_through_transformations_with_weights(sweep):
    data = survey()
    low, high = (
        exact_probabilities(sweep, 0.4, data.assign(**{"pay/yr": data["pay/yr"] + h})) for h in (-1, 1)
    )
    expected = np.average((high - low) / 2, axis=1, weights=data["n"]).mean(axis=0)
    np.testing.assert_allclose(sweep.slopes("pay/yr", draws=4000).loc[0.4, "mean"], expected, rtol=1e-4)
    assert list(sweep.slopes(draws=1).index.unique("effect")) == ["year", "pay/yr", "band: @high vs $0 - $9"]


def test_a_spline_has_a_slope_at_its_ends_and_a_step_has_none():
    data = oq.anes96()[:200]
    assert np.isfinite(oq.fit("vote ~ bs(age, df=4)", data, "logit").slopes(draws=10)).all(axis=None)
    with pytest.raises(oq.InputError, match="jumps"):
        oq.fit("vote ~ I(age > 40)", data, "logit").slopes()


def test_a_contrast_of_groups_is_taken_draw_by_draw(sweep):
    data = survey().assign(year=2010)
    one, other = (
        np.average(exact_probabilities(sweep, 0.6, part), axis=1, weights=part["n"])
        for part in (data[data["band"] == band] for band in BANDS)
    )
    found = sweep.curves("year", at=[2010], by="band", contrast=True, interval=0.8, draws=4000).loc[0.6]
    change = other - one
    expected = [change.mean(axis=0), change.std(axis=0), *np.quantile(change, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(found.to_numpy().T, expected, rtol=1e-6)
    assert list(found.index.unique("group")) == ["@high vs $0 - $9"]


def test_a_group_is_a_subsample(sweep):
    by = sweep.effects({"year": 2020}, by="town", draws=50).xs(1, level="group")
    np.testing.assert_allclose(by, sweep.effects({"year": 2020}, where="town == 1", draws=50))


@pytest.mark.parametrize("fixed", [None, (0, 1)])
def test_odds_ratios_are_exponentiated_coefficients_on_the_logistic_scale(fixed):
    fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit(fixed_cutpoints=fixed))
    ratios = np.exp(fit.draws[["selfLR", "age"]].div(fit.draws.get("sigma", 1), axis=0))
    expected = pd.concat(
        [ratios.mean(), ratios.std(ddof=0), ratios.quantile(0.05), ratios.quantile(0.95)], axis=1
    )
    np.testing.assert_allclose(fit.odds_ratios(interval=0.9), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "scale"), [(oq.Probit(), None), (oq.StudentT(7), None), (oq.Logit(), "~ vote")]
)
def test_odds_that_are_not_proportional_are_refused(model, scale):
    with pytest.raises(oq.InputError, match="differs from row to row"):
        oq.fit("PID ~ age", oq.anes96()[:200], model, scale=scale).odds_ratios()


def test_quantile_contrasts_are_free_of_the_latent_scale(sweep):
    ratio = sweep.draws["year"] / sweep.draws["cutpoint[3]"]
    change = ratio[0.6] - ratio[0.4]
    found = sweep.quantile_contrasts().loc[0.6, 0.4, "year"]
    np.testing.assert_allclose(found, [change.mean(), change.std(ddof=0), *change.quantile([0.025, 0.975])])
    assert sweep.quantile_contrasts(0.6).loc[(0.4, 0.6, "year"), "mean"] == pytest.approx(-change.mean())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.slopes("yaer"), "Did you mean 'year'"),
        (lambda fit: fit.curves("town"), "not a covariate"),
        (lambda fit: fit.curves("year", at=[]), "empty"),
        (lambda fit: fit.curves("year", by="pay/yr"), "from 1 to 50"),
        (lambda fit: fit.slopes(contrast=True), "between groups"),
        (lambda fit: fit.slopes(by="town", where="town == 1", contrast=True), "from 2 to 50"),
        (lambda fit: fit.summary(interval=95), "such as 0.9"),
        (lambda fit: fit.quantile_contrasts(0.5), "one of 0.6, 0.4"),
    ],
)
def test_mistakes(sweep, ask, message):
    with pytest.raises(oq.InputError, match=message):
        ask(sweep)
