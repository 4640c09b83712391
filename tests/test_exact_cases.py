"""The command against exact posteriors (importance sampling in float64) of the papers' data sets."""

import subprocess
import sys
from pathlib import Path

import pytest

QUICK = ["education", "tax", "probit_education"]
OTHERS = ["sim_or1_p25", "sim_or1_p75", "sim_or1_three_levels", "sim_or2_p25"]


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


@pytest.mark.slow
@pytest.mark.parametrize("case", [*QUICK, *OTHERS, "probit_bivariate"])
def test_gibbs(shared, case):
    check(shared, case, "--set", "sampler.method=gibbs", "--set", "sampler.draws=20000")
