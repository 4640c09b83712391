"""The command against exact posteriors of real and simulated data sets, and against R's svyolr."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq
from tests import oracle

QUICK = ["education", "probit_education"]
OTHERS = ["tax", "sim_or1_p25", "sim_or1_p75", "sim_or1_three_levels", "sim_or2_p25"]


def check(shared, case, *options):
    command = [sys.executable, shared / "check_cases", "--ordqr", Path(sys.executable).with_name("ordqr")]
    done = subprocess.run(
        [*command, shared / "cases" / f"{case}.toml", *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("case", QUICK)
def test_default_sampler(shared, case):
    check(shared, case)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [*OTHERS, "education_tails", "separated", "probit_logit_link", "probit_bivariate"]
)
def test_default_sampler_on_the_rest(shared, case):
    check(shared, case)


@pytest.mark.parametrize("case", ["scale_soup", "scale_flexible", "survey_nhanes", "survey_schools"])
def test_scale_equations_and_surveys(shared, case):
    check(shared, case)


@pytest.mark.parametrize(
    "case",
    ["panel_wine", *(pytest.param(c, marks=pytest.mark.slow) for c in ("panel_quantile", "panel_slope"))],
)
def test_panels(shared, case):
    check(shared, case)


@pytest.mark.slow
def test_gibbs_on_a_panel(shared):
    check(shared, "panel_quantile", "--set", "sampler.method=gibbs")


@pytest.mark.slow
@pytest.mark.parametrize("case", [*QUICK, *OTHERS, "probit_bivariate"])
def test_gibbs(shared, case):
    check(shared, case, "--set", "sampler.method=gibbs", "--set", "sampler.draws=20000")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Separation")
def test_the_separated_case_against_quadrature(shared):
    """The posterior has a long tail, which a proposal can miss while its chains look converged."""
    table = pd.read_csv(shared / "data" / "separated.csv")
    x, y = np.c_[np.ones(len(table)), table["x"]], np.unique(table["y"], return_inverse=True)[1]
    exact = oracle.or1(x, y, 0.5, 1000.0, 4.0, [(0, 56), (4, 164), (1.2, 4.7)], points=81)
    # Every seed must do, since a pilot that passes by luck would miss that tail too.
    for seed in range(20):
        fit = oq.fit_arrays(y, x, prior=oq.Prior(beta_cov=1000.0, delta_cov=4.0), seed=seed)
        evidence = fit.log_marginal_likelihood().iloc[0]
        assert np.abs(oracle.z_scores(fit._posterior.run.draws[0], exact)).max() < 4.5
        assert abs(evidence["estimate"] - exact.log_evidence) < 4.5 * evidence["se"]
