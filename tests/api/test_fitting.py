import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq
from tests import oracle

X, Y = oracle.tiny_data()
TABLE = pd.DataFrame({"y": Y, "x": X[:, 1]})


def test_summary_says_what_was_read_and_reports_the_cutpoints():
    fit = oq.fit("y ~ x", TABLE)
    summary = fit.summary()
    assert list(summary.index) == ["Intercept", "x", "delta[1]", "cutpoint[2]"]
    assert {"mean", "sd", "lower", "upper", "mcse", "ess_bulk", "r_hat", "inefficiency", "acceptance"} <= {
        *summary
    }
    assert summary.loc["cutpoint[2]", "lower"] == pytest.approx(
        np.exp(summary.loc["delta[1]", "lower"]), 1e-4
    )
    counts = np.bincount(Y)
    assert str(summary).startswith(
        f"Rows: 40 used, 0 dropped\nLevels of y: 0 ({counts[0]}) < 1 ({counts[1]})"
    )
    assert fit.converged
    assert not fit.warnings
    np.testing.assert_array_equal(oq.fit_arrays(Y, X, names=["Intercept", "x"]).summary(), summary)


def test_default_priors_do_not_depend_on_units():
    plain = oq.fit("y ~ x", TABLE).summary().loc["x"]
    moved = oq.fit("y ~ x", TABLE.assign(x=1e6 * (TABLE.x + 2000))).summary().loc["x"]
    assert abs(1e6 * moved["mean"] - plain["mean"]) < 4 * 2**0.5 * plain["mcse"]


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(oq.FitWarning, match="has not converged"):
        fit = oq.fit("y ~ x", TABLE, sampler=oq.Sampler(draws=20))
    assert not fit.converged
    assert "has not converged" in str(fit.summary())


def test_default_draws_grow_when_they_were_too_few(monkeypatch):
    monkeypatch.setattr("ordqr_jax._engine.methods.independence.Independence.draws", 120)
    monkeypatch.setattr("ordqr_jax._api.fitting.GOOD_EFFICIENCY", 0.3)
    assert oq.fit("y ~ x", TABLE)._posterior.run.draws.shape[2] == 480


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oq.Quantile(50), "50 is out of range"),
        (lambda: oq.Quantile([0.5, 0.5]), "given twice"),
        (lambda: oq.Quantile(float("nan")), "between 0 and 1"),
        (lambda: oq.Quantile(0.25, 0.5), "by name"),
        (lambda: oq.Quantile(fixed_cutpoints=[3, 0]), "lower cut-point first"),
        (lambda: oq.Sampler(drwas=5), "Did you mean 'draws'"),
        (lambda: oq.Sampler(chains=0), "sampler.chains cannot be 0"),
        (lambda: oq.fit(TABLE, "y ~ x"), "formula comes first"),
        (lambda: oq.fit("y ~ x", TABLE, 0.5), r"such as Quantile\(0.5\)"),
        (lambda: oq.fit("y ~ x", TABLE, seed=-1), "seed cannot be"),
        (lambda: oq.fit("y ~ x", TABLE, sampler=oq.Sampler("gibs")), "choices are: auto, .*gibbs"),
        (lambda: oq.fit("y ~ x", TABLE, prior=oq.Prior(beta_mean=[1, 2, 3])), "one number, or 2"),
        (lambda: oq.fit("y ~ x", TABLE, prior=oq.Prior(beta_cov=-1)), "not positive definite"),
        (lambda: oq.fit("y ~ x", TABLE, prior=oq.Prior(beta_cov=[[1, 0.5], [0, 1]])), "not symmetric"),
        (lambda: oq.fit("y ~ x", TABLE, prior=oq.Prior(sigma_shape=2)), "sigma_shape does not apply"),
        (lambda: oq.fit_arrays(Y > 0, X, oq.Quantile(fixed_cutpoints=[0, 1])), "Two levels"),
        (lambda: oq.fit_arrays(Y, X, oq.Quantile(fixed_cutpoints=[0, 1]), names=["a", "sigma"]), "Rename"),
    ],
)
def test_bad_arguments_get_one_clear_message(call, message):
    with pytest.raises(oq.InputError, match=message):
        call()


def test_every_public_name_loads_and_leaves_jax_as_it_was():
    program = """
import jax
before = dict(jax.config.values)
import ordqr_jax as oq
[getattr(oq, name) for name in oq.__all__]
assert all(jax.config.values[key] == value for key, value in before.items())
"""
    subprocess.run([sys.executable, "-c", program], check=True)
