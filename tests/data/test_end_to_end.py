"""What only shows in a posterior, and the real files through the command line."""

import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq
from ordqr_jax._cli.main import main
from ordqr_jax._data import Reading, build_design

STEAK = "`How do you like your steak prepared?`"
AS_SAVED = {
    "knowledge.csv": ("UNS ~ LPR + PEG", "Very Low", [50, 129, 122, 102], 0),
    "knowledge.xls": ("UNS ~ LPR + PEG", "very_low", [24, 83, 88, 63], 0),
    "SomervilleHappinessSurvey2015.csv": ("X1 ~ D + X2", 1, [1, 4, 27, 46, 65], 0),
    "steak-risk-survey.csv": (f"{STEAK} ~ Gender", "Rare", [22, 158, 127, 70, 35], 138),
    "environ.sav": ("env_ch ~ age + gender", "disagree completely", [85, 241, 318, 601, 572], 0),
    "gss.dta": ("spanking ~ age + female", "strongly agree", [512, 890, 357, 164], 980),
    "Policy_Opinion.RData": ("y ~ EmpCat + `Post.Bachelors`", 1, [263, 261, 640], 0),
}


@pytest.fixture
def ordqr(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ordqr", *map(str, arguments), "--json", "--no-cache"])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return json.loads(out)["fits"][0] if out else None, stop.value.code, err

    return run


@pytest.mark.parametrize(
    "name",
    [name if name == "knowledge.xls" else pytest.param(name, marks=pytest.mark.slow) for name in AS_SAVED],
)
def test_real_files_fit_with_the_options_that_their_first_error_suggests(shared, ordqr, name):
    formula, lowest, counts, dropped = AS_SAVED[name]
    command = ["fit", shared / "data" / "as_saved" / name, formula]
    fit, code, message = ordqr(*command)
    if code == 2:
        suggested = re.findall(r"(--[a-z-]+ .+?) \((?:Reading|levels)", message)
        fit, code, message = ordqr(*command, *shlex.split(" ".join(suggested)))
    assert code == 0, message
    assert (fit["levels"][0], len(fit["levels"])) == (lowest, len(counts))
    assert (fit["n_obs"], fit["n_dropped"]) == (sum(counts), dropped)


@pytest.mark.parametrize("name", AS_SAVED)
def test_real_files_have_their_known_counts(shared, name):
    formula, _, counts, dropped = AS_SAVED[name]
    levels = {"UNS": "Very Low,Low,Middle,High", STEAK: "Rare,Medium rare,Medium,Medium Well,Well"}
    design = build_design(
        [formula],
        shared / "data" / "as_saved" / name,
        levels=levels.get(formula.split(" ~")[0]),
        reading=Reading(sheet="Training_Data" if name.endswith("xls") else None),
    )
    assert (np.bincount(design.outcomes[0].codes).tolist(), design.n_dropped) == (counts, dropped)


def test_the_r_file_is_the_same_table_as_the_csv(shared):
    r, csv = (
        build_design(["y ~ EmpCat"], shared / "data" / name).table
        for name in ("as_saved/Policy_Opinion.RData", "policy_opinion.csv")
    )
    pd.testing.assert_frame_equal(r[csv.columns], csv)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(5)
    x = rng.normal(size=60)
    return pd.DataFrame(
        {"y": np.digitize(x + rng.normal(size=60), [-0.5, 0.5]), "x": x, "n": 1 + np.arange(60) % 3}
    )


def assert_same_posterior(first, second):
    """Means and standard deviations, within Monte Carlo error."""
    assert (abs(first["mean"] - second["mean"]) < 4.5 * np.hypot(first["mcse"], second["mcse"])).all()
    assert (abs(first["sd"] - second["sd"]) < 4.5 * np.hypot(first["mcse"], second["mcse"])).all()


def test_weights_give_the_posterior_of_repeated_rows(table):
    weighted = oq.fit("y ~ x", table, weights="n", seed=1).summary()
    assert_same_posterior(weighted, oq.fit("y ~ x", table.loc[table.index.repeat(table.n)], seed=2).summary())


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1, 2000)])
def test_units_do_not_change_the_posterior(table, scale, shift):
    plain = oq.fit("y ~ x", table, seed=1).summary()
    moved = oq.fit("y ~ x", table.assign(x=table.x * scale + shift), seed=2).summary()
    moved.loc["x", ["mean", "sd", "mcse"]] *= scale
    assert_same_posterior(plain.drop("Intercept"), moved.drop("Intercept"))


@pytest.mark.slow
def test_separation_gives_a_finite_fit_and_a_warning(table):
    with pytest.warns(oq.FitWarning) as caught:
        fit = oq.fit("y ~ x", table.assign(y=np.digitize(table.x, [-0.5, 0.5])))
    assert any("the prior decides" in str(warning.message) for warning in caught)
    assert np.isfinite(fit.summary()[["mean", "sd"]].to_numpy()).all()
    assert fit.summary().loc["x", "lower"] > 0


def test_an_unused_level_has_its_column_in_predictions(table):
    with pytest.warns(oq.FitWarning) as caught:
        fit = oq.fit("y ~ x", table.assign(y=np.where(table.y, "yes", "no")), levels=["no", "maybe", "yes"])
    assert any("level 'maybe'" in str(warning.message) for warning in caught)
    predicted = fit.predict(pd.DataFrame({"x": [-2, 2]}))["mean"]
    assert list(predicted) == ["no", "maybe", "yes"]
    assert list(predicted.idxmax(axis=1)) == ["no", "yes"]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["Quantile", "Probit"])
def test_two_levels_give_a_binary_model(table, model):
    summary = oq.fit("y ~ x", table.assign(y=table.y > 0), getattr(oq, model)()).summary()
    assert summary.loc["x", "lower"] > 0
    assert not summary.index.str.startswith("delta").any()


def test_a_config_and_flags_read_an_awkward_file_as_python_reads_the_clean_table(table, tmp_path, ordqr):
    labels = ["None", "$1,000", "Größer"]
    saved = pd.concat([table, pd.DataFrame({"y": [0], "x": [-99.0], "n": [1]})])
    text = saved.assign(y=np.array(labels)[saved.y]).to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "t.csv").write_text("Wave 1\n\n" + text, encoding="cp1252")
    config = f'data = "t.csv"\nformula = "y ~ x"\nlevels = {labels}\nweights = "n"\n'
    config += "[reading]\nmissing = { x = [-99] }\n"
    (tmp_path / "fit.toml").write_text(config, encoding="utf-16")
    flags = ["--levels", "|".join(labels), "--weights", "n", "--missing", "x=-99"]
    expected = oq.fit("y ~ x", table, weights="n").summary()["mean"]
    for command in (["run", tmp_path / "fit.toml"], ["fit", tmp_path / "t.csv", "y ~ x", *flags]):
        fit, code, message = ordqr(*command)
        assert code == 0, message
        assert (fit["levels"], fit["n_dropped"]) == (labels, 1)
        assert [parameter["mean"] for parameter in fit["parameters"]] == pytest.approx(
            expected.tolist(), rel=1e-5
        )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on address space")
def test_a_million_ids_or_outcome_values_are_refused_within_two_gigabytes(tmp_path):
    rows = np.arange(10**6)
    text = "".join(f"{row},R{row},{row % 4},{row / 7}\n" for row in rows.tolist())
    (tmp_path / "t.csv").write_text("id,name,y,z\n" + text)
    for formula in ("y ~ C(id)", "y ~ name", "z ~ y"):
        command = shlex.join([sys.executable, "-m", "ordqr_jax", "fit", str(tmp_path / "t.csv"), formula])
        done = subprocess.run(["sh", "-c", f"ulimit -v 2000000; {command}"], capture_output=True, text=True)
        assert done.returncode == 2, done.stderr
        assert "1,000,000" in done.stderr
