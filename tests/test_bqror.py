import json

import numpy as np
import pandas as pd
import pytest

from ordqr_jax import InputError, bqror

# The paper's runs are too short for the effective sample size that a fit asks for.
pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")


def exact_answer(shared, case):
    return json.loads((shared / "cases" / f"{case}.expected.json").read_text())[0]


def assert_agrees(result, exact, second_block):
    means, sds = np.array([[entry["mean"], entry["sd"]] for entry in exact["parameters"].values()]).T
    allowed = 4 * sds * np.sqrt(result.ineffactor / 4500)
    for name, wanted in [("postMean", means), ("postStd", sds)]:
        assert np.all(
            np.abs(np.append(result[f"{name}beta"], result[name + second_block]) - wanted) < allowed
        )
    error = result.fit.log_marginal_likelihood()["se"].iloc[0]
    assert result.logMargLike == pytest.approx(exact["log_marginal_likelihood"], abs=4 * error)
    # The deviance is about chi-squared, and the DIC holds twice its mean.
    dic_error = 2 * np.sqrt(2 * len(means) * result.ineffactor.mean() / 4500)
    assert result.dicQuant.dev + 2 * result.dicQuant.pd == result["dicQuant"]["DIC"]
    assert result["dicQuant"]["DIC"] == pytest.approx(exact["dic"], abs=4 * dic_error)


def assert_effect_agrees(effect, result, exact):
    allowed = 4 * np.array(exact["sd"]) * np.sqrt(result.ineffactor.max() / 4500)
    assert np.all(np.abs(effect.avgDiffProb - exact["mean"]) < allowed)


@pytest.fixture(scope="module")
def tax(shared):
    table = pd.read_csv(shared / "data" / "policy_opinion.csv").dropna()
    y, x = table["y"], table.drop(columns="y")
    return (
        y,
        x,
        bqror.quantregOR2(y, x, np.zeros((8, 1)), np.eye(8), 5, 8, 3, 1125, 4500, 0.5, 0.5, 400, False),
    )


@pytest.mark.slow
def test_the_tax_application(shared, tax, capsys):
    (y, x, result), exact = tax, exact_answer(shared, "tax")
    assert_agrees(result, exact, "sigma")
    assert result.betadraws.shape == (8, 4500)
    assert list(result.summary.index) == list(exact["parameters"])
    effect = bqror.covEffectOR2(result, y, x.assign(Computers=0), x.assign(Computers=1), 3, 0.5)
    assert_effect_agrees(effect, result, exact["effects"]["computer"])
    assert "Category_3" in capsys.readouterr().out


@pytest.mark.slow
def test_the_education_application(shared, capsys):
    table, exact = (
        pd.read_csv(shared / "data" / "educational_attainment.csv"),
        exact_answer(shared, "education"),
    )
    y, others = table[["dep_edu_level"]].to_numpy(), table[list(exact["parameters"])[2:-2]]
    x, richer = (
        np.column_stack([np.ones(len(y)), np.sqrt(table["fam_income"] + rise), others]) for rise in (0, 10)
    )
    result = bqror.quantregOR1(
        y, x, np.zeros((12, 1)), np.eye(12), np.zeros((2, 1)), 0.25 * np.eye(2), 1125, 4500, 0.5, 1
    )
    assert f"MH acceptance rate: {result.acceptancerate:.2f}%" in capsys.readouterr().out
    assert 25 < result.acceptancerate < 45
    assert_agrees(result, exact, "delta")
    np.testing.assert_allclose(np.diff(result.gammacp[1:-1]), np.exp(result.deltadraws).mean(axis=1))
    assert_effect_agrees(bqror.covEffectOR1(result, y, x, richer, 0.5), result, exact["effects"]["income"])


def test_mistakes_are_named(tax):
    y, x, result = tax
    with pytest.raises(InputError, match=r"covEffectOR2 with gammacp2=3 and p=0\.5"):
        bqror.covEffectOR1(result, y, x, x, 0.5)
    with pytest.raises(InputError, match="must match"):
        bqror.covEffectOR2(result, y, x, x[:5], 3, 0.5)
    with pytest.raises(InputError, match="must be the result"):
        bqror.covEffectOR2(result.fit, y, x, x, 3, 0.5)
    with pytest.raises(InputError, match="exactly 3 levels, and y has 2"):
        bqror.quantregOR2(y > 1, x, 0, 1)
    with pytest.raises(InputError, match="one quantile"):
        bqror.quantregOR1(y, x, 0, 1, 0, 1, p=[0.2, 0.4])
    with pytest.raises(AttributeError, match="postMeansigma"):
        result.postMeandelta  # noqa: B018
