"""BORPS and the composite model, from the front end."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq
from ordqr_jax._cli.main import main
from ordqr_jax._results.computed.bootstrap import _resample
from tests import relative_oracle as oracle

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")
slow = pytest.mark.slow

ROWS = 300
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.uniform(0, 4, ROWS), "noise": RNG.normal(size=ROWS)})
TABLE["y"] = np.searchsorted([5, 8], 3 * TABLE.x + RNG.laplace(size=ROWS))
RATIOS = ["ratio[x]", "ratio[noise]", "span_ratio[x]", "span_ratio[noise]"]


def fit(table=TABLE, model=None, formula="y ~ x + noise", **options):
    return oq.fit(formula, table, model or oq.Borps(), progress=False, **options)


@pytest.fixture(scope="module")
def borps():
    return fit()


@pytest.mark.parametrize(
    ("model", "penalty", "method"),
    [
        (oq.Composite(3), "l_half", "auto"),
        pytest.param(oq.Composite(3), None, "independence", marks=slow),
        pytest.param(oq.Composite(3), "lasso", "gibbs_published", marks=slow),
        pytest.param(oq.Borps(0.3), "lasso", "auto", marks=slow),
        pytest.param(oq.Borps(0.3), None, "gibbs", marks=slow),
    ],
)
def test_samplers_match_the_exact_posterior(model, penalty, method):
    rng, size, units = np.random.default_rng(0), 300_000, np.array([1000.0, 0.01])
    if penalty:
        settings = {"penalty": penalty, "lambda_shape": 6, "lambda_rate": 3}
        beta = oracle.sample_beta(rng, size, 1 if penalty == "lasso" else 0.5, 6, 3)
    else:
        settings = {"beta_mean": 0.5 / units, "beta_cov": 2 / units**2}
        beta = rng.normal(0.5, np.sqrt(2), (size, 2))
    prior = oq.Prior(cutpoint_sd=2, cutpoint_concentration=2, **settings)
    options = {"prior": prior, "sampler": oq.Sampler(method, chains=48, draws=500), "levels": range(4)}
    result = oq.fit_arrays(oracle.Y, (oracle.X + 3) * units, model, progress=False, **options)._posterior

    draws = result.model.split(result.run.draws[0])
    np.testing.assert_allclose(draws["ratio"], draws["beta"] / draws["cutpoint"][..., -1:])
    scaled = draws["beta"] * units
    exact = oracle.posterior(rng, beta, [0.3] if model.kind == "borps" else [0.25, 0.5, 0.75], 2, 2)
    oracle.assert_matches(
        exact, scaled, draws["alpha"], draws["cutpoint"] - 3 * scaled.sum(-1, keepdims=True)
    )


def test_borps_recovers_the_ratios_and_selects(borps):
    ratios = borps.summary().loc[RATIOS]
    assert np.all(np.abs(ratios["mean"] - [3 / 8, 0, 1, 0]) < 3 * ratios["sd"])
    assert borps.converged and not borps.warnings
    assert borps.selected().loc[0.5].to_dict() == {"x": True, "noise": False}


@pytest.mark.parametrize(("shift", "place"), [(8 / 3, "near zero"), (100, "below zero")])
def test_a_top_cutpoint_not_above_zero_warns_and_spares_the_span_ratio(borps, shift, place):
    shifted = fit(TABLE.assign(x=TABLE.x - shift))
    assert any(place in text and "span_ratio" in text for text in shifted.warnings)
    before, after = (result.summary().loc["span_ratio[x]"] for result in (borps, shifted))
    assert abs(before["mean"] - after["mean"]) < oracle.LIMIT * np.hypot(before["mcse"], after["mcse"])


def test_evidence_is_refused_with_a_reason_and_dic_is_given(borps):
    with pytest.raises(oq.InputError, match="no marginal likelihood"):
        borps.log_marginal_likelihood()
    assert borps.dic()["p_d"].item() == pytest.approx(4, abs=0.5)


def test_the_command_selects_and_bootstraps_and_says_why_there_is_no_evidence(tmp_path, monkeypatch, capsys):
    def command(*flags):
        monkeypatch.setattr("sys.argv", ["ordqr", "fit", "table.csv", "y ~ x + noise", "--no-cache", *flags])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv", index=False)
    code, printed = command("--model", "BORPS", "--set", "bootstrap=100", "--out", "out")
    assert code == 0 and "exclude zero: x\n" in printed.out and "bootstrap resamples" in printed.out
    (record,) = json.loads((tmp_path / "out/results.json").read_text())["fits"]
    assert record["log_marginal_likelihood"] is None and "flat" in record["undefined"]["evidence"]
    assert record["selected"] == ["x"]
    assert list(pd.read_csv("out/bootstrap.csv")["name"]) == RATIOS
    code, printed = command("--set", "bootstrap=100")
    assert code == 2 and "borps and composite" in printed.err


def test_a_prior_on_sigma_is_said_to_have_no_effect():
    result = fit(prior=oq.Prior(sigma_shape=0.001, sigma_scale=0.001))
    assert any("have no effect" in text for text in result.warnings)


def test_the_bootstrap_agrees_with_the_posterior_when_the_model_is_right(borps):
    table, summary = borps.bootstrap(100), borps.summary()
    assert list(table.index) == RATIOS
    assert table.estimate["ratio[x]"] == pytest.approx(summary["mean"]["x"] / summary["mean"]["cutpoint[2]"])
    assert np.all((table.lower < table.estimate) & (table.estimate < table.upper))
    # The sd of 100 resamples errs by 7%, and the two methods agree only as the rows grow.
    np.testing.assert_allclose(table.sd, summary.sd[RATIOS], rtol=0.35)
    for resamples in (3, 50.5, 10**6):
        with pytest.raises(oq.InputError, match="Give a whole number"):
            borps.bootstrap(resamples)


def test_the_bootstrap_draws_again_a_resample_that_lost_the_top_level():
    table = TABLE.assign(y=np.minimum(TABLE["y"], np.unique(TABLE["y"])[-2]))
    table.loc[table["x"].nlargest(2).index, "y"] = TABLE["y"].max()
    result = oq.fit("y ~ x + noise", table, oq.Borps(), progress=False)
    with pytest.warns(oq.FitWarning, match="drawn again"):
        weights = _resample(result._posterior, 100)
    assert weights[:, table["y"] == table["y"].max()].sum(axis=1).min() >= 1
    assert np.all(weights.sum(axis=1) == len(table))


def test_composite_probabilities_are_those_of_the_normalised_likelihood():
    from ordqr_jax._engine.prepare import prepare
    from ordqr_jax._models.base import Data, Layout
    from ordqr_jax._numerics.arrays import select

    model = oq.Composite(3)._build(Layout(("y",), (("a", "b"),), (4,)), oq.Prior())
    data = Data((oracle.X[None],), oracle.Y[None, :, None], np.ones((1, len(oracle.Y))))
    problem = select(prepare(model, data, [None], oq.Prior(), oq.Sampler(precision="float64")).problem, 0)
    beta, cutpoints, alpha = np.array([0.7, -0.2]), np.array([-1, 0.2, 0.9]), np.array([-0.8, 0.1, 0.7])
    parameters = np.concatenate([np.zeros(4), beta, cutpoints, alpha])

    @jax.jit
    def evaluate(problem, parameters):
        return (
            model.cumulative(parameters, problem.quantile, oracle.X, 0),
            model.pointwise(parameters, problem.quantile, (oracle.X,), oracle.Y[:, None]),
            model.log_likelihoods(problem, model.position(problem, parameters)[None])[0],
        )

    with jax.enable_x64(True):
        cumulative, pointwise, total = map(np.asarray, evaluate(problem, parameters))
    edges = np.array([*cutpoints, 1e9])[:, None] - oracle.X @ beta
    below = np.exp(oracle.log_bin_mass(-1e9, edges, alpha, [0.25, 0.5, 0.75]))
    np.testing.assert_allclose(cumulative, below[:-1] / below[-1])
    expected = np.log(np.diff(below, axis=0, prepend=0) / below[-1])[oracle.Y, np.arange(len(oracle.Y))]
    np.testing.assert_allclose(pointwise, expected)
    assert total == pytest.approx(expected.sum())


@slow
def test_one_call_compares_several_k(borps):
    table = oq.compare_n_quantiles("y ~ x + noise", TABLE, [1, 4], progress=False)
    assert list(table.index) == [(1, "x"), (1, "noise"), (4, "x"), (4, "noise")]
    assert list(table.selected) == [True, False, True, False] and table.converged.all()
    # One level is BORPS at the median.
    ratio = borps.summary().loc["ratio[x]"]
    assert abs(table["mean"][1, "x"] - ratio["mean"]) < oracle.LIMIT * np.sqrt(2) * ratio["mcse"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oq.Composite(0), "whole number from 1 to 25"),
        (lambda: oq.Composite([1, 3]), "one whole number"),
        (lambda: fit(formula="y ~ 1"), "covariate"),
        (lambda: fit(prior=oq.Prior(penalty="lasso", beta_cov=1)), "prior.beta_cov does not apply"),
        (lambda: fit(prior=oq.Prior(lambda_rate=1)), "prior.lambda_rate does not apply"),
        (lambda: oq.compare_n_quantiles("y ~ x", TABLE, []), "list of K"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(oq.InputError, match=message):
        call()
