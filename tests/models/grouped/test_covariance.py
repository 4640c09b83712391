"""The covariance's coordinates, and that their prior is the half-normal and LKJ laws, normalised."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ordqr_jax._models.base import Data, GroupLayout
from ordqr_jax._models.grouped.covariance import Covariance
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.arrays import select

COVARIANCE = Covariance((GroupLayout("item"), GroupLayout("id", ("Intercept", "a", "b"), True)))
SCALES, LKJ = (0.5, 1.0, 2.0, 3.0), 1.5
_X = np.column_stack([np.ones((40, 2)), np.random.default_rng(0).normal(size=(40, 2))])
_DATA = Data(
    (_X[None],), np.zeros((1, 40, 1), int), np.ones((1, 40)), (np.arange(40) % 5, np.arange(40) // 4)
)
SPREADS = select(COVARIANCE.spreads(_DATA, Prior(group_sd=SCALES, group_lkj=LKJ), np.ones(1)), 0)
COORDINATES = st.lists(st.floats(-2.5, 2.5), min_size=7, max_size=7).map(np.array)


def reported(coordinates):
    return np.append(COVARIANCE.sds(SPREADS, coordinates), COVARIANCE.correlations(coordinates))


def test_names():
    assert COVARIANCE.blocks == {
        "sd": ("sd[item:Intercept]", "sd[id:Intercept]", "sd[id:a]", "sd[id:b]"),
        "cor": ("cor[id:Intercept,a]", "cor[id:Intercept,b]", "cor[id:a,b]"),
    }


@given(COORDINATES)
def test_coordinates_go_there_and_back_and_give_the_root(coordinates):
    sds, correlations = np.split(reported(coordinates), [4])
    np.testing.assert_allclose(COVARIANCE.coordinates(SPREADS, sds, correlations), coordinates, atol=1e-6)
    root = COVARIANCE.root(SPREADS, coordinates)
    np.testing.assert_allclose(
        root @ root.T, np.outer(sds, sds) * COVARIANCE.correlation_matrix(correlations), atol=1e-12
    )


@given(COORDINATES)
def test_the_prior_is_half_normal_and_lkj_with_the_jacobian(coordinates):
    steps = 1e-6 * np.eye(7)
    jacobian = [(reported(coordinates + step) - reported(coordinates - step)) / 2e-6 for step in steps]
    sds, correlations = np.split(reported(coordinates), [4])
    # The integral of det(R) ** (1 / 2) over 3 by 3 correlation matrices is 32 pi / 36.
    lkj = (LKJ - 1) * np.linalg.slogdet(COVARIANCE.correlation_matrix(correlations))[1] - np.log(
        8 * np.pi / 9
    )
    exact = stats.halfnorm.logpdf(sds, scale=SCALES).sum() + lkj + np.linalg.slogdet(jacobian)[1]
    assert COVARIANCE.log_prior(SPREADS, coordinates, 1.0) == pytest.approx(exact, abs=1e-4)


def test_prior_draws_have_the_known_margins():
    import jax

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 4000)
        sds, correlations = map(np.asarray, jax.jit(jax.vmap(COVARIANCE.sample, (0, None)))(keys, SPREADS))
    assert stats.kstest((sds / SCALES).ravel(), stats.halfnorm.cdf).pvalue > 1e-3
    for each in correlations.T:
        assert stats.kstest((each + 1) / 2, stats.beta(LKJ + 0.5, LKJ + 0.5).cdf).pvalue > 1e-3
