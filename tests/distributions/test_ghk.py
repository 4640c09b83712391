"""The GHK simulator against SciPy, closed forms and quadrature."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from ordqr_jax.distributions import _ghk, ghk

KEY = jax.random.key(0)
REPEATS = 24


@jax.jit(static_argnums=3)
def repeated(lower, upper, covariance, n_points=64):
    """Independent estimates along the first axis, since each rectangle has its own shift."""
    return ghk.log_probability(KEY, lower + np.zeros((REPEATS, 1, 1), "float32"), upper, covariance, n_points)


def exchangeable(size, rho):
    return np.full((size, size), rho) + (1 - rho) * np.eye(size)


def one_factor(lower, upper, rho):
    """The log probability under `exchangeable`, whose outcomes are independent given one common normal."""
    common = np.linspace(-40, 40, 80_001)
    a, b = ((edge[:, None] - np.sqrt(rho) * common) / np.sqrt(1 - rho) for edge in (lower, upper))
    near, far = special.log_ndtr(np.where(a > 0, -a, b)), special.log_ndtr(np.where(a > 0, -b, a))
    log_integrand = stats.norm.logpdf(common) + (near + np.log(-np.expm1(far - near))).sum(axis=0)
    return log_integrand.max() + np.log(
        integrate.trapezoid(np.exp(log_integrand - log_integrand.max()), common)
    )


@pytest.mark.parametrize("size", [2, 3, 5])
def test_it_agrees_with_scipy(size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 1))
    covariance = root @ root.T
    lower = (rng.normal(size=(6, size)) - 1) * np.sqrt(np.diag(covariance)) / 2
    upper = np.where(rng.random(lower.shape) < 0.3, np.inf, lower + rng.uniform(0.5, 4, lower.shape))
    lower[rng.random(lower.shape) < 0.3] = -np.inf
    law = stats.multivariate_normal(cov=covariance, abseps=1e-6, releps=0, seed=0)
    exact = np.array([law.cdf(b, lower_limit=a) for a, b in zip(lower, upper, strict=True)])
    estimates = np.exp(np.asarray(repeated(lower, upper, covariance), float))
    error = estimates.std(axis=0, ddof=1)
    assert np.all(error < 0.02 * exact)
    assert np.all(np.abs(estimates.mean(axis=0) - exact) < 4.5 * error / np.sqrt(REPEATS) + 2e-6)


@given(
    st.floats(0, 0.97),
    st.lists(st.floats(-4, 4), min_size=5, max_size=5),
    st.lists(st.sampled_from([0.01, 0.5, 2, np.inf]), min_size=5, max_size=5),
)
def test_the_relative_error_stays_small_far_into_the_tails(rho, lower, widths):
    lower = np.array(lower)
    upper = lower + widths
    estimates = repeated(np.tile(lower, (6, 1)), np.tile(upper, (6, 1)), exchangeable(5, rho))
    assert np.abs(estimates - one_factor(lower, upper, rho)).max() < 0.1


def test_the_derivatives_are_those_of_the_orthant_probability():
    def simulated(rho):
        return ghk.log_probability(KEY, np.zeros(2), np.inf, np.eye(2) + rho * (1 - np.eye(2)), 32)

    def exact(rho):
        return jax.numpy.log(0.25 + jax.numpy.arcsin(rho) / (2 * np.pi))

    def with_derivatives(function):
        return jax.jit(lambda rho: jax.jvp(jax.value_and_grad(function), (rho,), (1.0,)))

    ours, theirs = with_derivatives(simulated), with_derivatives(exact)
    for rho in (-0.9, 0.0, 0.6):
        np.testing.assert_allclose(ours(rho), theirs(rho), rtol=2e-3, atol=1e-3)


@pytest.mark.slow
def test_second_derivatives_in_float32_match_float64_at_a_corner_of_the_cube():
    # A prime number of points is taken one at a time, and without a shift the first is the corner.
    def curvature(dtype):
        def estimate(rho):
            lower, correlation = np.full((3, 1), -1, dtype), np.eye(3, dtype=dtype) * (1 - rho) + rho
            return _ghk.on_points(
                _ghk.lattice(23, 2), np.zeros((2, 1), dtype), lower, lower + 2, correlation
            )[0]

        return jax.jit(jax.jacfwd(jax.grad(estimate)))(dtype(0.4))

    with jax.enable_x64(True):
        np.testing.assert_allclose(curvature(np.float32), curvature(np.float64), rtol=1e-3)


def test_one_dimension_is_exact_and_lowers_for_cuda():
    function = jax.jit(lambda upper: ghk.log_probability(KEY, -np.inf, upper, 4 * np.eye(1)))
    np.testing.assert_allclose(function(np.array([[-20.0], [1.0]])), special.log_ndtr([-10, 0.5]), rtol=1e-5)
    jax.export.export(repeated, platforms=["cuda"])(np.zeros((1, 3)), np.ones((1, 3)), np.eye(3))


def test_shapes_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="last axis"):
        ghk.log_probability(KEY, np.zeros(3), np.ones(3), np.eye(2))
