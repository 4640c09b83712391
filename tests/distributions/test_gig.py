import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from ordqr_jax.distributions import gig

KEY = jax.random.key(0)
ONES = np.ones(20_000, np.float32)
sample, sample_half = jax.jit(gig.sample), jax.jit(gig.sample_half)
magnitudes = st.floats(-6, 4).map(lambda power: 10.0**power)


def fit_to_scipy(draws, index, chi, psi):
    """The p-value of a Kolmogorov-Smirnov test against SciPy's density, integrated on a log scale."""
    logs = np.log(np.asarray(draws, float))
    grid = np.linspace(logs.min() - 3 * logs.std(), logs.max() + 3 * logs.std(), 20_000)
    exact = stats.geninvgauss(index, np.sqrt(chi * psi), scale=np.sqrt(chi / psi))
    cdf = integrate.cumulative_trapezoid(np.exp(exact.logpdf(np.exp(grid)) + grid), grid, initial=0)
    return stats.kstest(np.interp(logs, grid, cdf), "uniform").pvalue


@given(st.floats(-20, 20), magnitudes, magnitudes)
def test_rejection_matches_scipy(index, chi, psi):
    assert fit_to_scipy(sample(KEY, index, chi * ONES, psi), index, chi, psi) > 1e-5


@given(magnitudes, magnitudes)
def test_the_transform_matches_scipy(chi, psi):
    assert fit_to_scipy(sample_half(KEY, chi * ONES, psi), 0.5, chi, psi) > 1e-5


@pytest.mark.parametrize("shape", [0.3, 4.0, 1e6])
def test_the_limits_are_gamma_and_inverse_gamma(shape):
    assert stats.kstest(np.float64(sample(KEY, shape, 0 * ONES, 2.0)), stats.gamma(shape).cdf).pvalue > 1e-4
    assert (
        stats.kstest(np.float64(sample(KEY, -shape, 2 * ONES, 0.0)), stats.invgamma(shape).cdf).pvalue > 1e-4
    )


@pytest.mark.parametrize("chi", [0.0, 1e-20])
def test_the_transform_stays_positive_as_chi_vanishes(chi):
    draws = sample_half(KEY, chi * ONES, 2.0)
    assert draws.min() > 0
    assert stats.kstest(draws, stats.gamma(0.5).cdf).pvalue > 1e-4


def test_impossible_parameters_give_nan_and_the_loop_ends():
    index, chi, psi = np.float32([[1, 1, 0], [-1, 0, 1], [0, 0, 1], [1, -1, 1], [np.nan, 1, 1]]).T
    assert np.isnan(sample(KEY, index, chi, psi)).all()
