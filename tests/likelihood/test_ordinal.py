import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ordqr_jax._likelihood import rows
from ordqr_jax._likelihood.host import exact_totals
from ordqr_jax._likelihood.links.laplace import AsymmetricLaplace
from ordqr_jax._likelihood.ordinal import Likelihood, Point
from ordqr_jax._models.whitening import whiten
from ordqr_jax._numerics.arrays import select
from ordqr_jax.distributions._exponential import exp2_minus_one
from tests import oracle


@given(st.lists(st.integers(0, 4), min_size=1, max_size=300))
def test_every_row_counts_once_and_groups_have_one_level(codes):
    y = np.array([codes, codes[::-1]])
    numbers = np.arange(len(codes), dtype=float)[None, :, None]
    arranged = rows.arrange(numbers, y, np.ones((1, len(codes))), 5, np.float64)
    for i in range(2):
        members = arranged.x[i, 0].astype(int)
        weights = np.broadcast_to(arranged.weights[i], members.shape)
        np.testing.assert_array_equal(np.bincount(members.ravel(), weights.ravel()), 1)
        assert np.all(y[i][members] == arranged.level[i])


def test_fast_exponential_has_float32_precision():
    x = -np.geomspace(1e-30, 200, 100_000, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(exp2_minus_one)(x), np.expm1(x.astype(float) * np.log(2)), rtol=3e-7)


@pytest.mark.parametrize(("dtype", "weighted", "rtol"), [(np.float32, False, 2e-6), (np.float64, True, 1e-9)])
def test_all_three_layouts_match_scipy_in_tails_and_narrow_bins(dtype, weighted, rtol):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(601, 3)), rng.integers(0, 4, 601)
    weights = rng.uniform(0, 3, 601) if weighted else np.ones(601)
    beta = rng.normal(size=(3, 3)) * [[1], [30], [0.1]]
    cutpoints = np.array([[0, 1, 3], [0, 50, 51], [0, 1e-3, 2e-3]])
    batch, likelihood = (
        rows.arrange(x[None], y[None], weights[None], 4, dtype),
        Likelihood(AsymmetricLaplace(), 3, 4),
    )
    arranged = select(batch, 0)

    @jax.jit
    def both(p):
        one = jax.vmap(lambda b, c: likelihood.total(arranged, p, Point(b, c)))(beta, cutpoints)
        return one, likelihood.totals(arranged, p, Point(beta, cutpoints))

    for p in (0.01, 0.5, 0.99):
        exact = oracle.row_log_likelihoods(x, y, p, beta, cutpoints) @ weights
        with jax.enable_x64(True):
            np.testing.assert_allclose(both(p), [exact, exact], rtol=rtol)
        in_numpy = exact_totals(likelihood, batch, np.array([p]), np.c_[beta, cutpoints], np.zeros(3, int))
        np.testing.assert_allclose(in_numpy, exact, rtol=rtol)


def test_whitening_survives_calendar_years_and_large_units():
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2020, 200).astype(float)
    x = np.c_[np.ones(200), year, year**2, rng.normal(size=200) * 1e9]
    white = whiten(x[None], np.ones((1, 200)))
    np.testing.assert_allclose(white.x[0].T @ white.x[0] / 200, np.eye(4), atol=1e-8)
    np.testing.assert_allclose(white.x[0] @ white.constant[0], 1, atol=1e-8)
    np.testing.assert_allclose(white.inverse_basis[0] @ white.basis[0], np.eye(4), atol=1e-8)


@pytest.mark.parametrize("p", [0.05, 0.5])
def test_the_written_out_derivatives_match_differences_in_the_quantile_too(p):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 2)), rng.integers(0, 4, 60)
    arranged = select(rows.arrange(x[None], y[None], np.ones((1, 60)), 4, np.float64), 0)
    point, steps = np.array([1.0, -2, -1, 0.2, 1.5, p]), 1e-6 * np.eye(6)

    def ours(at):
        return Likelihood(AsymmetricLaplace(), 2, 4).total(arranged, at[5], Point(at[:2], at[2:5]))

    def differences(function):
        return np.array([function(point + step) - function(point - step) for step in steps]) / 2e-6

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(ours))
        exact = differences(
            lambda at: oracle.row_log_likelihoods(x, y, at[5], at[None, :2], at[None, 2:5]).sum()
        )
        np.testing.assert_allclose(gradient(point), exact, atol=1e-6)
        np.testing.assert_allclose(jax.jit(jax.jacfwd(gradient))(point), differences(gradient), atol=1e-6)
