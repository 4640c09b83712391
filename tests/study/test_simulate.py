import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import ordqr_jax as oq
from ordqr_jax._study.laws import Error
from tests.study.small import DESIGN


class TwoHumped:
    def cdf(self, x):
        return (stats.norm.cdf(x, -2) + stats.norm.cdf(x, 2)) / 2

    def ppf(self, u):
        return optimize.brentq(lambda x: self.cdf(x) - u, -12, 12, xtol=1e-12)


LAWS = {
    "normal": lambda p: stats.norm(),
    "laplace": lambda p: stats.laplace(),
    "logistic": lambda p: stats.logistic(),
    "student_t": lambda p: stats.t(3),
    "chi_squared": lambda p: stats.chi2(3),
    "two_humped": lambda p: TwoHumped(),
    "asymmetric_laplace": lambda p: stats.laplace_asymmetric(
        (p / (1 - p)) ** 0.5, scale=(p * (1 - p)) ** -0.5
    ),
}


def error_of(law, **more):
    return {"law": law, **({"df": 3} if law in ("student_t", "chi_squared") else {}), **more}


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


@pytest.mark.parametrize(
    "design",
    [
        DESIGN,
        {"generator": generator},
        DESIGN | {"groups": {"size": 5}, "survey": {"clusters": 4, "selection": 1}},
    ],
)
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


@pytest.mark.parametrize(
    ("error", "levels", "total"),
    [
        ({"quantile": 0.25}, "333333332212233333132213133331", 18.726628251),
        ({"law": "normal", "heteroscedasticity": [1, 0]}, "311123313233212132232332123221", -5.899196354),
        ("laplace", "223233123131332111231232322313", -5.269743052),
        ("logistic", "223223113221312312333212323331", 17.190400946),
        ({"law": "student_t", "df": 3}, "311132133233333112221323332131", 6.94388091),
    ],
)
def test_the_data_sets_are_those_of_the_first_release(error, levels, total):
    design = {"coefficients": [6, 1], "covariates": ["uniform", "normal"], "covariate_correlation": 0.3}
    data = oq.simulate(DESIGN | design | {"error": error}, seed=5, replication=2)
    assert "".join(map(str, data.y[:30])) == levels and data.x2.sum() == pytest.approx(total, abs=1e-8)


def assert_mean_is(values, expected):
    assert abs(values.mean() - expected) < 4 * stats.sem(values)


def agreement(correlation):
    """The chance that two centred normals with this correlation have the same sign."""
    return 0.5 + np.arcsin(correlation) / np.pi


def test_groups_have_normal_intercepts_and_slopes():
    groups = {"size": 2, "sd": {"x2": 2, "Intercept": 1.5}, "correlation": -0.5, "shared_covariates": 0.4}
    design = {"rows": 60_000, "coefficients": [0, 0], "cutpoints": [0, 2], "error": "normal"}
    data = oq.simulate(design | {"groups": groups})
    first, second = (data[start::2].reset_index() for start in (0, 1))
    assert first.group.tolist() == second.group.tolist() == list(range(1, 30_001))

    def covariance(a, b):
        return 1.5**2 - 0.5 * 1.5 * 2 * (a + b) + 2**2 * a * b

    sds = [np.sqrt(1 + covariance(half.x2, half.x2)) for half in (first, second)]
    together = ((first.y > 1) == (second.y > 1)) - agreement(
        covariance(first.x2, second.x2) / sds[0] / sds[1]
    )
    for side in (first.x2 < 0, first.x2 > 0):
        assert_mean_is(together[side], 0)
        assert_mean_is(((first.y == 3) - stats.norm.sf(2 / sds[0]))[side], 0)
    assert_mean_is(first.x1 * second.x1, 0.4)
    assert_mean_is(first.x1**2, 1)


def test_clusters_share_errors_and_covariates():
    survey = {"clusters": 20_000, "shared_errors": 0.3, "shared_covariates": 1}
    data = oq.simulate({"rows": 40_000, "coefficients": [0], "cutpoints": [0], "survey": survey})
    first, second = (data[start::2].reset_index() for start in (0, 1))
    assert first.cluster.equals(second.cluster) and first.x1.equals(second.x1) and (data.weight == 1).all()
    assert_mean_is(1.0 * (first.y == second.y), agreement(0.3))


@pytest.mark.parametrize("selection", [3, -1.5])
def test_only_with_its_weights_does_a_survey_follow_the_design(selection):
    survey = {"clusters": 2000, "shared_errors": 0.3, "shared_covariates": 0.3, "selection": selection}
    design = {"rows": 40_000, "coefficients": [[1], [-1]], "cutpoints": [0.5], "survey": survey}
    data = oq.simulate(design | {"error": {"law": "normal", "correlation": 0.6}})
    assert_mean_is(data.weight.groupby(data.cluster).mean(), 1)
    for outcome, slope in [(data.y1, 1), (data.y2, -1)]:
        surplus = (outcome == 1) - stats.norm.cdf(0.5 - slope * data.x1)
        for term in (1, data.x1):
            assert_mean_is((data.weight * surplus * term).groupby(data.cluster).mean(), 0)
        unweighted = surplus.groupby(data.cluster).mean()
        assert -np.sign(selection) * unweighted.mean() > 4 * unweighted.sem()
