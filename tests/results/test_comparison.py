import dataclasses

import numpy as np
import pytest

import ordqr_jax as oq
from ordqr_jax._data import build_design
from ordqr_jax._results.computed import loo
from tests.results.survey import FORMULA, LEVELS, QUANTILES, exact_probabilities, survey


def with_design(fit, data, formula=FORMULA, levels=LEVELS, weights="n"):
    design = build_design([formula], data, levels=levels, weights=weights)
    return oq.Fit(dataclasses.replace(fit._posterior, design=design))


def test_loo_is_importance_sampling_where_no_row_has_much_sway(sweep):
    data, found, totals = survey(), sweep.loo(pointwise=True), sweep.loo()
    codes = data["rating"].map(LEVELS.index)
    for quantile in QUANTILES:
        likelihood = exact_probabilities(sweep, quantile, data)[:, np.arange(len(data)), codes]
        elpd = -np.log((1 / likelihood).mean(axis=0))
        # p_loo, about 0.01 a row, is what a wrong sign or no weighting would get wrong.
        p_loo = np.log(likelihood.mean(axis=0)) - elpd
        np.testing.assert_allclose(found.loc[quantile, "p_loo"], p_loo, rtol=0.05)
        cases = np.repeat(elpd, data["n"])
        assert totals.loc[quantile, "elpd_loo"] == pytest.approx(cases.sum(), abs=0.1)
        assert totals.loc[quantile, "se"] == pytest.approx(cases.std() * np.sqrt(len(cases)), rel=1e-3)


def test_loo_of_weights_is_that_of_repeated_rows(sweep):
    data = survey()
    repeated = with_design(sweep, data.loc[data.index.repeat(data["n"])], weights=None)
    np.testing.assert_allclose(repeated.loo(draws=1000), sweep.loo(draws=1000), rtol=1e-9)


def test_loo_warns_of_a_row_that_sways_the_fit(sweep):
    data = survey(20)
    data.loc[3, ["year", "rating"]] = 4000, LEVELS[0]
    with pytest.warns(oq.FitWarning, match="1 of 20 rows"):
        found = with_design(sweep, data).loo(pointwise=True)
    assert found.loc[0.4, "pareto_k"].idxmax() == 3


def test_a_row_predicted_with_certainty_is_no_trouble():
    with np.errstate(all="ignore"):
        log_weights, k = loo._smoothed(np.zeros(500), 1.0)
    np.testing.assert_allclose(np.exp(log_weights), 1 / 500)
    assert k == 0


def test_compare(sweep):
    table = oq.compare({"a": sweep}, loo=True).set_index("quantile")
    evidence, elpd = sweep.log_marginal_likelihood()["estimate"], sweep.loo()["elpd_loo"]
    assert list(table.index) == list(evidence.sort_values(ascending=False).index)
    table = table.loc[QUANTILES]
    np.testing.assert_allclose(table["bayes_factor"], np.exp(evidence - evidence.max()))
    np.testing.assert_allclose(table["dic"], sweep.dic()["dic"])
    np.testing.assert_allclose(table["elpd_diff"], elpd - elpd.max(), atol=1e-9)
    assert 0 < table["elpd_diff_se"].max() < sweep.loo()["se"].min()


def test_compare_refuses_other_observations(sweep):
    data = survey()
    for other, message in [
        (with_design(sweep, data[1:]), "300 and 299 rows"),
        (with_design(sweep, data, weights=None), "weights differ"),
        (with_design(sweep, data, levels=LEVELS[::-1]), "order of its levels"),
        (with_design(sweep, data, "town ~ year", levels=None), "rating and town"),
    ]:
        with pytest.raises(oq.InputError, match=message):
            oq.compare([sweep, other])
    with pytest.raises(oq.InputError, match="in a list or by name"):
        oq.compare(sweep)


def test_compare_sees_other_rows_behind_the_same_outcomes(sweep):
    data = survey().sort_values("rating", ignore_index=True).astype({"year": float})
    data.loc[0, "year"] = data.loc[1, "pay/yr"] = np.nan
    fits = [with_design(sweep, data, f"rating ~ `{name}`", weights=None) for name in ("year", "pay/yr")]
    with pytest.raises(oq.InputError, match="dropped different rows"):
        oq.compare(fits)


def test_compare_refuses_a_fit_with_no_figure_to_rank_it_by():
    with pytest.raises(oq.InputError, match="robust"):
        oq.compare([oq.fit("vote ~ age", oq.anes96(), "logit", robust=True)])


def halves():
    """Disjoint samples with the same outcomes, row by row."""
    data = oq.anes96().groupby("vote").head(60).sort_values("vote", kind="stable")
    return data[::2], data[1::2]


def test_compare_refuses_disjoint_samples_whose_outcomes_match():
    with pytest.raises(oq.InputError, match="use different rows"):
        oq.compare([oq.fit("vote ~ age", half, oq.Logit()) for half in halves()])


@pytest.mark.parametrize(
    "fit",
    [
        lambda half: oq.fit("vote ~ age", half.reset_index(drop=True), oq.Logit()),
        lambda half: oq.fit_arrays(half["vote"].to_numpy(), np.c_[np.ones(60), half["age"]], oq.Logit()),
    ],
)
def test_compare_doubts_them_when_the_labels_are_gone(fit):
    with pytest.warns(oq.FitWarning, match="may be of different rows"):
        oq.compare(list(map(fit, halves())))


def test_compare_accepts_the_same_rows_under_other_labels(recwarn):
    half = halves()[0]
    fits = [
        oq.fit("vote ~ age", half, oq.Logit()),
        oq.fit("vote ~ educ", half.reset_index(drop=True), oq.Logit()),
    ]
    assert len(oq.compare(fits)) == 2
    assert not [warning for warning in recwarn if "rows" in str(warning.message)]
