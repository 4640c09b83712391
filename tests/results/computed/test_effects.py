import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from hypothesis.strategies import sampled_from

import ordqr_jax as oq
from ordqr_jax._api.config import Config
from ordqr_jax._data import build_design
from ordqr_jax._results.computed.changes import default_effects
from ordqr_jax._results.computed.tiles import distinct_rows
from tests.results.survey import BANDS, LEVELS, QUANTILES, exact_probabilities, survey


def assert_effect(found, fit, before, after):
    for quantile in QUANTILES:
        change = exact_probabilities(fit, quantile, after) - exact_probabilities(fit, quantile, before)
        draws = np.average(change, axis=1, weights=before["n"])
        expected = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)]
        np.testing.assert_allclose(found.loc[quantile].to_numpy().T, expected, rtol=1e-5, atol=1e-15)


@pytest.mark.parametrize("step", [1e6, 1.0])
def test_a_change_passes_through_transformations_and_interactions(sweep, step):
    data = survey()
    found = sweep.effects({"pay/yr": f"`pay/yr` + {step}"})
    assert_effect(found, sweep, data, data.assign(**{"pay/yr": data["pay/yr"] + step}))
    assert list(found["mean"].unstack("level").columns) == LEVELS


def test_before_and_after_on_a_subsample(sweep):
    found = sweep.effects({"band": BANDS[1], "year": "year + 1"}, before={"year": 2005}, where="town == 1")
    data = survey().query("town == 1")
    assert_effect(found, sweep, data.assign(year=2005), data.assign(band=BANDS[1], year=data["year"] + 1))


def test_no_change_has_no_effect(sweep):
    assert (sweep.effects({"year": "year"}) == 0).all(axis=None)


def test_every_covariate_by_default(sweep):
    data, found = survey(), sweep.effects()
    names = ["year + 6", "pay/yr + 2300000", "band: @high vs $0 - $9"]
    assert list(found.index.unique("effect")) == names
    assert_effect(found.xs(names[0], level="effect"), sweep, data, data.assign(year=data["year"] + 6))
    assert_effect(found.xs(names[2], level="effect"), sweep, *(data.assign(band=band) for band in BANDS))


def test_default_changes_suit_each_kind_of_column():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": [1, 2] * 30, "sex": rng.choice([1, 2], 60), "code": rng.choice([1, 5, 9], 60)})
    data["share"] = np.linspace(0, 0.99, 60)
    names = [
        effect.name for effect in default_effects(build_design(["y ~ sex + C(code) + log(1 - share)"], data))
    ]
    assert names == ["sex: 2 vs 1", "code: 5 vs 1", "code: 9 vs 1", "share + 0.29, up to 0.99"]


def test_effects_under_the_prior_ignore_the_data(sweep):
    # A tight prior on a negative slope, where the data show a positive one.
    mean = [201.0, -0.1, 0, 0, 0]
    prior = oq.Prior(beta_mean=mean, beta_cov=1e-22, delta_cov=1e-22)
    posterior = sweep._posterior
    fit = oq.Fit(
        type(posterior)(posterior.design, posterior.spec, prior, posterior.sampler, 0, posterior.run)
    )
    found = fit.effects({"year": 2020}, before={"year": 2010}, prior=True).loc[0.4, "mean"]
    below = 1 - 0.6 * np.exp(-0.4 * np.array([[1, 2, 3], [0, 1, 2]]))
    np.testing.assert_allclose(found, np.diff(below[0] - below[1], prepend=0, append=0), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"after": {"yaer": 1}}, "Did you mean 'year'"),
        ({"after": {"band": "other"}}, "no level 'other'"),
        ({"after": {"pay/yr": -1}}, "not a finite number"),
        ({"after": {"year": "__import__('os')"}}, "not allowed"),
        ({"after": "year"}, "columns with their new values"),
        ({"after": {}}, "columns with their new values"),
        ({"before": {"year": 1}}, "needs `after`"),
        ({"where": "year"}, "not true or false"),
        ({"where": "year > 3000"}, "No row"),
        ({"draws": 0}, "whole number"),
    ],
)
def test_mistakes(sweep, arguments, message):
    with pytest.raises(oq.InputError, match=message):
        sweep.effects(**arguments)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ([{"name": "a", "afer": {"x": 1}}], "Did you mean 'after'"),
        ([{"after": {"x": 1}}], "'effects.name' is needed"),
        ([{"name": "a", "after": {"x": 1}}] * 2, "Two effects"),
        ({"name": "a", "after": {"x": 1}}, r"\[\[effects\]\]"),
    ],
)
def test_mistakes_in_a_config(effects, message):
    with pytest.raises(oq.InputError, match=message):
        Config(data="data.csv", formula="y ~ x", effects=effects)


@given(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=9), elements=sampled_from([0, 1, 1e-300])))
def test_distinct_rows(x):
    first, group = distinct_rows(x)
    np.testing.assert_array_equal(x[first][group], x)
    assert len(first) == len(np.unique(x, axis=0))
