import json

import numpy as np
import pytest

import ordqr_jax as oq
from tests.pins import cases

QUICK = {"quantile", "quantile_fixed", "probit_fixed", "logit", "student_t"}
NAMES = [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in cases.CASES]


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_saved_by_the_first_release_gives_the_figures_that_it_gave_then(name):
    then = json.loads((cases.HERE / "release.json").read_text())[name]
    now = cases.figures(oq.load(cases.HERE / "release" / f"{name}.nc"))
    assert now.keys() == then.keys()
    for key, values in then.items():
        if values is None:
            assert now[key] is None
        else:
            np.testing.assert_allclose(now[key], values, rtol=1e-5, atol=1e-7, err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.CASES)
def test_a_seed_gives_the_recorded_draws(name):
    recorded = json.loads((cases.HERE / "draws.json").read_text())[name]
    np.testing.assert_allclose(cases.seeded_summary(name), recorded, rtol=1e-5, atol=1e-7)
