"""What one fit of the flexible law implies, and the results of scale, flexible and survey fits."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ordqr_jax as oq

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")

CUTPOINTS = [-1.5, -0.5, 0.5, 1.5]
QUANTILES = [1e-4, 0.05, 0.25, 0.3, 0.5, 0.8, 0.97, 0.9999]


def spreading(rows):
    """The error's spread grows so fast with x that straight quantile lines would cross."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, rows).round(1)
    y = np.digitize(x + np.exp(0.8 * x) * rng.normal(size=rows), CUTPOINTS)
    return pd.DataFrame({"x": x, "y": y, "w": rng.uniform(1, 3, rows), "c": np.arange(rows) % 50})


@pytest.fixture(scope="module")
def fit():
    return oq.fit("y ~ x", spreading(20_000), oq.Quantile(0.3, error="sinh_arcsinh"))


def test_every_quantile_is_the_true_one_unless_it_is_next_to_a_cutpoint(fit):
    x = np.linspace(-1, 1, 41)
    for quantile in QUANTILES[1:-1]:
        latent = x + np.exp(0.8 * x) * stats.norm.ppf(quantile)
        clear = np.abs(latent[:, None] - CUTPOINTS).min(axis=1) > 0.08
        found = fit.predict_quantile({"x": x}, quantile=quantile)["estimate"].to_numpy()
        np.testing.assert_array_equal(found[clear], np.digitize(latent, CUTPOINTS)[clear])


def test_quantiles_never_cross_even_far_from_the_data(fit):
    rows = {"x": np.linspace(-30, 30, 121)}
    levels = np.array([fit.predict_quantile(rows, quantile=each).astype(int) for each in QUANTILES])
    assert np.diff(levels, axis=0).min() == 0 < np.diff(levels, axis=0).max()
    pd.testing.assert_frame_equal(fit.predict_quantile(rows), fit.predict_quantile(rows, quantile=0.3))


def test_dic_and_predicted_quantiles_hold_where_the_means_fall_off_the_ridge():
    # The model is saturated, with four free shares, and the data say nothing of the shapes.
    data = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [0, 1, 2] * 2, "n": [300, 200, 100, 150, 200, 250]})
    fit = oq.fit("y ~ x", data, oq.Quantile(0.1, error="sinh_arcsinh"), weights="n")
    assert fit.dic()["p_d"].item() == pytest.approx(4, abs=0.5)
    for quantile, levels in [(0.22, [0, 0]), (0.28, [0, 1]), (0.54, [1, 1]), (0.62, [1, 2]), (0.86, [2, 2])]:
        assert fit.predict_quantile({"x": [0, 1]}, quantile=quantile)["estimate"].tolist() == levels


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "parameter"),
    [
        (["--scale", "~ x"], "scale[x]"),
        (["--error", "sinh_arcsinh"], "skew"),
        (["--error", "sinh_arcsinh", "--survey-weights", "w", "--cluster", "c"], "tail"),
    ],
)
def test_the_command_sweeps_reports_and_saves(flags, parameter, tmp_path):
    spreading(600).to_csv(data := tmp_path / "data.csv", index=False)
    out = tmp_path / "out"
    command = [sys.executable, "-m", "ordqr_jax", "fit", data, "y ~ x", "--quantile", "0.3,0.7", "--json"]
    done = subprocess.run([*command, "--out", out, *flags], stdout=subprocess.PIPE, check=True)
    printed, opened = json.loads(done.stdout)["fits"], oq.load(out / "fit.nc")
    for record in printed:
        means = {each["name"]: each["mean"] for each in record["parameters"]}
        assert means[parameter] == pytest.approx(
            opened.summary().loc[(record["quantile"], parameter), "mean"]
        )
        assert (record["dic"] is None) == ("--cluster" in flags)
    assert parameter in (out / "report.html").read_text()
    # Whichever quantile is fitted, a higher x makes the top level likelier.
    assert (opened.effects().xs(4, level="level")["lower"] > 0).all()
