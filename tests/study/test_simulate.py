import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._study.laws import Error
from tests.study.small import DESIGN

LAWS = {
    "normal": lambda p: stats.norm(),
    "laplace": lambda p: stats.laplace(),
    "logistic": lambda p: stats.logistic(),
    "student_t": lambda p: stats.t(3),
    "asymmetric_laplace": lambda p: stats.laplace_asymmetric(
        (p / (1 - p)) ** 0.5, scale=(p * (1 - p)) ** -0.5
    ),
}


def error_of(law, **more):
    return {"law": law, **({"df": 3} if law == "student_t" else {}), **more}


@given(st.sampled_from(list(LAWS)), st.floats(0.01, 0.99), st.floats(1e-6, 1 - 1e-6))
def test_errors_have_their_law_with_the_quantile_at_zero(law, p, u):
    reference = LAWS[law](p)
    found = Error(**error_of(law, quantile=p, scale=2)).inverse_cdf(u)
    assert found == pytest.approx(2 * (reference.ppf(u) - reference.ppf(p)), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("law", LAWS)
def test_levels_have_the_probabilities_of_the_latent_model(law):
    error = error_of(law, quantile=0.3, scale=0.7, heteroscedasticity=[1.5])
    data = oq.simulate(DESIGN | {"rows": 40_000, "error": error})
    reference = LAWS[law](0.3)
    for level, cutpoint in enumerate([0, 2], 1):
        below = reference.cdf((cutpoint + 2 - 6 * data.x1) / (0.7 * (1 + 1.5 * data.x1)) + reference.ppf(0.3))
        for half in (data.x1 < 0.5, data.x1 >= 0.5):
            surplus = ((data.y <= level) - below)[half].sum()
            assert abs(surplus) < 4 * np.sqrt((below * (1 - below))[half].sum())


def test_covariates_and_correlated_outcomes():
    n = 40_000
    laws = [
        {"mean": 1, "sd": 2},
        "normal",
        {"law": "uniform", "low": 2, "high": 4},
        {"law": "bernoulli", "probability": 0.2},
    ]
    design = {"rows": n, "covariates": laws, "coefficients": [[0] * 4] * 2, "cutpoints": [0]}
    data = oq.simulate(
        design | {"covariate_correlation": 0.3, "error": {"law": "normal", "correlation": 0.6}}
    )
    assert stats.kstest(data.x1, stats.norm(1, 2).cdf).pvalue > 1e-4
    assert stats.kstest(data.x3, stats.uniform(2, 2).cdf).pvalue > 1e-4
    assert data.x4.mean() == pytest.approx(0.2, abs=4 * 0.4 / n**0.5)
    assert data.x1.corr(data.x2) == pytest.approx(0.3, abs=4 / n**0.5)
    assert (data.y1 == data.y2).mean() == pytest.approx(0.5 + np.arcsin(0.6) / np.pi, abs=2 / n**0.5)


def generator(key, rows=30):
    x = jax.random.normal(key, (rows, 1))
    return 10 * (x[:, 0] > 0), x


@pytest.mark.parametrize("design", [DESIGN, {"generator": generator}])
def test_a_data_set_depends_on_its_seed_and_number_alone(design):
    stacked, alone = (
        oq.simulate(design, seed=1, replication=range(5)),
        oq.simulate(design, seed=1, replication=3),
    )
    third = stacked[stacked.replication == 3].drop(columns="replication").reset_index(drop=True)
    pd.testing.assert_frame_equal(third, alone, check_exact=True)
    assert alone.y.min() == 1
    for seed, replication in [(1, 4), (2, 3), (3, 1)]:
        assert not np.any(oq.simulate(design, seed=seed, replication=replication).x1 == alone.x1)


def test_designs_have_their_own_streams_however_they_are_spelt():
    spelt = DESIGN | {
        "name": "other",
        "intercept": [-2.0],
        "error": {"scale": 1},
        "covariates": [{"law": "uniform"}],
    }
    assert oq.simulate(spelt).equals(oq.simulate(DESIGN))
    assert not np.any(oq.simulate(DESIGN | {"intercept": 0}).x1 == oq.simulate(DESIGN).x1)
