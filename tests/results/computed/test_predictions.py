import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq
from ordqr_jax._likelihood.links.laplace import AsymmetricLaplace
from ordqr_jax._results.computed import tiles
from tests.results.survey import LEVELS, QUANTILES, exact_probabilities, survey


@pytest.fixture(scope="module")
def new():
    """More rows than a tile, some repeated, with labels of their own and no outcome."""
    rows = survey(270, seed=1).drop(columns=["rating", "n"])
    return pd.concat([rows, rows[:9]]).set_axis([f"case {i}" for i in range(279)])


def quantile_codes(probabilities, quantile):
    return (probabilities.cumsum(axis=-1) < quantile).sum(axis=-1)


def test_probabilities(sweep, new):
    found = sweep.predict(new)
    for quantile in QUANTILES:
        exact, part = exact_probabilities(sweep, quantile, new), found.loc[quantile]
        assert list(part.index) == list(new.index)
        assert list(part["mean"].columns) == LEVELS
        np.testing.assert_allclose(part["mean"], exact.mean(axis=0), rtol=1e-9)
        np.testing.assert_allclose(
            [part["lower"], part["upper"]], np.quantile(exact, [0.025, 0.975], axis=0), rtol=1e-6
        )


def test_the_fits_own_rows_by_default(sweep):
    np.testing.assert_array_equal(sweep.predict(), sweep.predict(survey()))


@pytest.mark.parametrize("source", ["frame", "file"])
def test_rows_join_to_the_users_table_after_some_were_dropped(source, tmp_path):
    data = oq.anes96()[:120].astype({"age": float})
    data.loc[[0, 7, 50], "age"] = np.nan
    data.to_csv(tmp_path / "data.csv", index=False)
    data = data.set_axis([f"r{i}" for i in range(120)])[::-1] if source == "frame" else data
    oq.fit("vote ~ age", data if source == "frame" else tmp_path / "data.csv", "logit").save(
        tmp_path / "fit.nc"
    )
    fit, complete = oq.load(tmp_path / "fit.nc"), data.dropna()
    joined = data.join(fit.predict(draws=50)["mean"][1].rename("p"))
    assert joined["p"].isna().equals(data["age"].isna())
    np.testing.assert_allclose(joined["p"].dropna(), fit.predict(complete, draws=50)["mean"][1])
    for table in (fit.predict_quantile(), fit.predict_draws(draws=2), fit.loo(pointwise=True, draws=200)):
        assert table.index.equals(complete.index)


def test_rows_that_cannot_be_joined_say_so(sweep):
    design = sweep._posterior.design
    for labels, message in [(None, "without its rows' labels"), (design.rows // 2, "repeats labels")]:
        unlabelled = dataclasses.replace(design, rows=labels, n_dropped=2)
        with pytest.warns(oq.FitWarning, match=message):
            oq.Fit(dataclasses.replace(sweep._posterior, design=unlabelled)).predict(draws=1)


def test_any_interval(sweep, new):
    found, exact = sweep.predict(new, interval=0.5).loc[0.4], exact_probabilities(sweep, 0.4, new)
    np.testing.assert_allclose(
        [found["lower"], found["upper"]], np.quantile(exact, [0.25, 0.75], axis=0), rtol=1e-6
    )
    codes = sweep.predict_quantile(new, interval=0.5).loc[0.4, "upper"].cat.codes
    np.testing.assert_array_equal(
        codes, np.quantile(quantile_codes(exact, 0.4), 0.75, axis=0, method="inverted_cdf")
    )


def test_rows_where_nominal_cutpoints_cross_are_flagged():
    fit = oq.fit("PID ~ selfLR", oq.anes96().assign(PID=lambda t: t["PID"] // 3), "logit", nominal="~ age")
    with pytest.warns(oq.FitWarning, match="cut-points cross"):
        found = fit.predict({"selfLR": [4, 4, 4], "age": [40, -3000, 3000]})
    assert (found >= 0).all(axis=None)
    far = {"selfLR": [4, 4], "age": [-3000, 3000]}
    for result in (
        lambda: fit.predict_quantile(far),
        lambda: fit.predict_draws(far),
        lambda: fit.effects({"age": 300}, before={"age": -300}, draws=100),
        lambda: fit.curves("age", at=[-300, 40, 300], draws=100),
    ):
        with pytest.warns(oq.FitWarning, match="cut-points cross"):
            result()
    with warnings.catch_warnings(action="error"):
        assert (fit.curves("age", at=[20, 90], draws=100)["lower"] > 0).all()


def test_conditional_quantiles(sweep, new):
    found = sweep.predict_quantile(new)
    for quantile in QUANTILES:
        codes = found.loc[quantile].apply(lambda column: column.cat.codes)
        at_means = exact_probabilities(sweep, quantile, new, at_means=True)[0]
        np.testing.assert_array_equal(codes["estimate"], quantile_codes(at_means, quantile))
        draws = quantile_codes(exact_probabilities(sweep, quantile, new), quantile)
        interval = np.quantile(draws, [0.025, 0.975], axis=0, method="inverted_cdf")
        np.testing.assert_array_equal(codes[["lower", "upper"]].T, interval)
    assert list(found["estimate"].cat.categories) == LEVELS


def test_a_predictor_on_a_cutpoint_belongs_to_the_level_below():
    levels = np.arange(1, 100) / 100
    with jax.enable_x64(True):
        np.testing.assert_array_equal(AsymmetricLaplace().cdf(np.zeros(()), levels), levels)


def test_crossing_counts_weighted_rows(sweep):
    # Each level gets the other's draws, so that most rows' predictions are out of order or tied.
    posterior, data = sweep._posterior, survey()
    run = dataclasses.replace(posterior.run, draws=posterior.run.draws[::-1])
    for fit in (sweep, swapped := oq.Fit(dataclasses.replace(posterior, run=run))):
        high, low = (quantile_codes(exact_probabilities(fit, q, data, True)[0], q) for q in QUANTILES)
        assert fit.crossing() == pytest.approx(np.average(high < low, weights=data["n"]))
        assert fit.crossing(data) == pytest.approx(np.mean(high < low))
    assert swapped.crossing() > 0.2 > sweep.crossing()


@pytest.mark.parametrize("most_host_seconds", [np.inf, 0], ids=["NumPy", "compiled"])
def test_predictive_draws_follow_the_probabilities(sweep, new, most_host_seconds, monkeypatch):
    monkeypatch.setattr(tiles, "_MOST_HOST_SECONDS", most_host_seconds)
    found = sweep.predict_draws(new, draws=4000)
    for quantile in QUANTILES:
        exact, drawn = exact_probabilities(sweep, quantile, new), found[quantile].to_numpy().T
        residuals = (drawn[..., None] == np.array(LEVELS)) - exact
        z = residuals.sum(axis=0) / np.sqrt((exact * (1 - exact)).sum(axis=0))
        assert np.abs(z).max() < 4.5
        # No two rows share their random numbers, within a tile or across tiles.
        correlations = np.corrcoef(residuals[..., 0].T) - np.eye(len(new))
        assert np.abs(correlations).max() < 6 / np.sqrt(4000)


def test_predictive_draws_depend_on_the_seed_alone(sweep, new):
    first, again, other = (sweep.predict_draws(new, draws=50, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_mistakes(sweep, new):
    with pytest.raises(oq.InputError, match="has not seen"):
        sweep.predict(new.assign(band="other"))
    with pytest.raises(oq.InputError, match="Leave out `quantile`"):
        sweep.predict_quantile(quantile=0.3)
    small = oq.Fit(dataclasses.replace(sweep._posterior, sampler=oq.Sampler(memory_gb=1e-4)))
    with pytest.raises(oq.InputError, match="fewer draws"):
        small.predict_draws()
