import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from ordqr_jax.distributions import truncated_normal

quantile, log_bin_probability = (
    jax.jit(truncated_normal.quantile),
    jax.jit(truncated_normal.log_bin_probability),
)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
LOWER = np.array([-np.inf, -np.inf, -np.inf, 40, -40.5, -1, 0, -2, 6, 0.3])
UPPER = np.array([np.inf, -40, 1, np.inf, -40, 1, 2, 0, 6.25, 0.31])


def log_mass_by_quadrature(lower, upper):
    """Unlike a difference of SciPy's cdfs, this keeps its precision on narrow intervals."""
    lower, upper = float(lower), float(upper)
    peak = np.clip(0, lower, upper)
    mass, _ = integrate.quad(lambda t: np.exp(-t * (t / 2 + peak)), lower - peak, upper - peak, epsabs=0)
    return np.log(mass) + stats.norm.logpdf(peak)


@both_precisions
@settings(max_examples=200)
@given(st.floats(-45, 45) | st.floats(-2, 2), st.floats(-10, 1), st.floats(0.01, 0.99))
def test_any_interval_matches_quadrature(dtype, start, log_width, q):
    lower, q = dtype(start), dtype(q)
    upper = max(dtype(start + 10**log_width), lower + 8 * abs(np.spacing(lower)))
    with jax.enable_x64(True):
        log_mass, x = np.asarray(log_bin_probability(lower, upper)), np.asarray(quantile(q, lower, upper))
    assert log_mass.dtype == x.dtype == dtype
    tolerance = {np.float32: 2e-5, np.float64: 1e-9}[dtype]
    exact = log_mass_by_quadrature(lower, upper)
    assert abs(log_mass - exact) < tolerance + 4 * np.finfo(dtype).eps * abs(exact)
    # The exact quantile is within a small part of the interval, or a few floats, of ours.
    slack = 5 * tolerance * min(upper - lower, 1) + 4 * np.finfo(dtype).eps * abs(float(x))
    assert x - slack <= lower or log_mass_by_quadrature(lower, float(x) - slack) < exact + np.log(float(q))
    assert log_mass_by_quadrature(lower, float(x) + slack) > exact + np.log(float(q))


@both_precisions
def test_quantiles_match_scipy_out_to_the_most_extreme_uniforms(dtype):
    q = np.array([[2.0**-24], [0.25], [0.5], [1 - 2.0**-24]])
    with jax.enable_x64(True):
        ours = quantile(dtype(q), dtype(LOWER), dtype(UPPER))
    tolerance = {np.float32: 1e-6, np.float64: 1e-9}[dtype]
    np.testing.assert_allclose(ours, stats.truncnorm.ppf(q, LOWER, UPPER), rtol=tolerance, atol=tolerance)


def test_draws_follow_the_distribution():
    lower = np.tile(np.float32(LOWER), (5000, 1))
    draws = np.float64(jax.jit(truncated_normal.sample)(jax.random.key(0), lower, np.float32(UPPER)))
    assert stats.kstest(stats.truncnorm.cdf(draws, LOWER, UPPER), "uniform").pvalue.min() > 1e-4


@both_precisions
def test_gradients_are_ratios_of_densities(dtype):
    def log_mass(edges):
        return truncated_normal.log_bin_probability(*edges)

    edges = dtype(np.column_stack([LOWER, UPPER]))
    with jax.enable_x64(True):
        slopes, curvatures = jax.jit(jax.vmap(lambda e: (jax.grad(log_mass)(e), jax.hessian(log_mass)(e))))(
            edges
        )
        moves = jax.jit(jax.vmap(jax.grad(lambda e: truncated_normal.quantile(0.25, *e))))(edges)
    heights = stats.truncnorm.pdf(np.stack([LOWER, UPPER]), LOWER, UPPER).T
    np.testing.assert_allclose(slopes, heights * [-1, 1], rtol=1e-4, atol=1e-6)
    assert np.isfinite(curvatures).all()
    at_quantile = stats.truncnorm.pdf(stats.truncnorm.ppf(0.25, LOWER, UPPER), LOWER, UPPER)
    np.testing.assert_allclose(moves, heights * [0.75, 0.25] / at_quantile[:, None], rtol=1e-3, atol=1e-6)


def test_an_empty_interval_has_no_mass_and_one_point():
    assert log_bin_probability(3.0, 3.0) == -np.inf
    assert quantile(0.5, 3.0, 3.0) == 3
