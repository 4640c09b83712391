import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ordqr_jax.distributions import asymmetric_laplace as al

levels = st.floats(0.01, 0.99)
points = st.floats(-200, 200, allow_subnormal=False)


def scipy_al(p):
    return stats.laplace_asymmetric(np.sqrt(p / (1 - p)), scale=1 / np.sqrt(p * (1 - p)))


@given(points, levels, st.floats(1e-9, 1 - 1e-9))
def test_density_cdf_and_quantile_match_scipy(x, p, q):
    with jax.enable_x64(True):
        ours = [jax.jit(al.log_density)(x, p), jax.jit(al.log_cdf)(x, p), jax.jit(al.quantile)(q, p)]
    exact = scipy_al(p)
    np.testing.assert_allclose(ours, [exact.logpdf(x), exact.logcdf(x), exact.ppf(q)], rtol=1e-9, atol=1e-12)


@given(st.lists(points, min_size=3, max_size=3, unique=True), levels)
def test_bins_add_up_to_the_cdf(cutpoints, p):
    edges = np.array([-np.inf, *sorted(cutpoints), np.inf])
    with jax.enable_x64(True):
        bins = np.asarray(jax.jit(al.log_bin_probability)(edges[:-1], edges[1:], p))
    np.testing.assert_allclose(np.logaddexp.accumulate(bins), scipy_al(p).logcdf(edges[1:]), atol=1e-10)


def test_far_and_narrow_bins_keep_their_precision_in_float32():
    lower, upper = np.float32([4000, -np.inf, 1e-12]), np.float32([np.inf, -4000, 2e-12])
    exact = [np.log(0.75) - 1000, np.log(0.25) - 3000, np.log(0.25 * 0.75 * 1e-12)]
    np.testing.assert_allclose(al.log_bin_probability(lower, upper, 0.25), exact, rtol=1e-6)


def test_gradients_are_right_at_zero_and_at_infinite_edges():
    lower, upper, p = np.array([-np.inf, 0, -1, 2, -np.inf]), np.array([0, 1, 0, np.inf, np.inf]), 0.3
    exact = scipy_al(p)
    mass = exact.cdf(upper) - exact.cdf(lower)
    by_lower, by_upper, by_level = jax.vmap(jax.grad(al.log_bin_probability, (0, 1, 2)), (0, 0, None))(
        lower, upper, p
    )
    np.testing.assert_allclose(by_lower, -exact.pdf(lower) / mass, rtol=1e-5)
    np.testing.assert_allclose(by_upper, exact.pdf(upper) / mass, rtol=1e-5)
    assert np.isfinite(by_level).all()
    assert np.isfinite(jax.vmap(jax.grad(al.log_cdf, (0, 1)), (0, None))(np.append(lower, upper), p)).all()


@pytest.mark.filterwarnings("ignore:overflow")  # in the branch that SciPy does not use
@pytest.mark.parametrize("p", [0.01, 0.3, 0.99])
def test_draws_follow_the_distribution(p):
    exact, key = scipy_al(p), jax.random.key(0)
    assert stats.kstest(al.sample(key, p, (20_000,)), exact.cdf).pvalue > 1e-4
    for lower, upper in [(-np.inf, -3), (-2, 5), (7, np.inf), (1, 1.1)]:
        key, draw_key = jax.random.split(key)
        draws = jax.jit(al.sample_truncated)(draw_key, np.full(20_000, lower, np.float32), upper, p)
        ranks = (exact.cdf(draws) - exact.cdf(lower)) / (exact.cdf(upper) - exact.cdf(lower))
        assert stats.kstest(ranks, "uniform").pvalue > 1e-4


@given(points, levels)
def test_the_most_extreme_uniforms_give_finite_draws(edge, p):
    q = np.float32([[2.0**-24], [1 - 2.0**-24]])
    lower, upper = np.float32([-np.inf, edge]), np.float32([edge, np.inf])
    draws = np.asarray(jax.jit(al.truncated_quantile)(q, lower, upper, p))
    assert np.all(np.isfinite(draws) & (draws >= lower) & (draws <= upper))
