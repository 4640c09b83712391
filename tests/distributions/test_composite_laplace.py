import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from ordqr_jax.distributions import _composite_laplace as composite
from ordqr_jax.distributions import asymmetric_laplace

log_bin_mass = jax.jit(composite.log_bin_mass)


def by_quadrature(lower, upper, alpha):
    tau = composite.quantiles(len(alpha))

    def loss(z):
        return np.sum((z - alpha) * (tau - (z < alpha)))

    least = loss(np.clip(np.median(alpha), lower, upper))
    breaks = np.unique(np.clip([-np.inf, *alpha, np.inf], lower, upper))
    pieces = [quad(lambda z: np.exp(least - loss(z)), *breaks[i : i + 2])[0] for i in range(len(breaks) - 1)]
    return np.log(sum(pieces)) - least


@pytest.mark.parametrize("n_quantiles", [1, 2, 3, 6])
@given(
    knots=st.lists(st.sampled_from([0.0, 0.5]) | st.floats(-1, 1, width=32), min_size=6, max_size=6),
    edge=st.floats(-3, 3) | st.floats(-200, 200),
    width=st.floats(0.1, 10),
    side=st.sampled_from(["bounded", "lowest", "highest"]),
)
def test_mass_matches_quadrature_for_knots_in_any_order(n_quantiles, knots, edge, width, side):
    alpha = np.array(knots[:n_quantiles])
    lower, upper = {"bounded": (edge, edge + width), "lowest": (-np.inf, edge), "highest": (edge, np.inf)}[
        side
    ]
    with jax.enable_x64(True):
        found = log_bin_mass(jnp.float64(lower), jnp.float64(upper), jnp.asarray(alpha))
    assert float(found) == pytest.approx(by_quadrature(lower, upper, alpha), abs=1e-6)


@pytest.mark.parametrize("alpha", [[0.4, -0.9, 1.1], [-0.8, -0.2, 0.3, 0.9]])
def test_first_and_second_derivatives_match_differences(alpha):
    lower, upper = (
        np.array([-np.inf, -0.5, 0.1, 4.0, -30.0, 0.0]),
        np.array([0.2, 0.6, 2.0, 5.0, -8.0, np.inf]),
    )

    def total(theta):
        return composite.log_bin_mass(lower + theta[0], upper + theta[1], theta[2:, None]).sum()

    with jax.enable_x64(True):
        theta = np.array([0.0, 0.0, *alpha])
        steps = 1e-6 * np.eye(len(theta))
        for function in (total, jax.grad(total)):
            values = jax.jit(jax.vmap(function))
            differences = (values(theta + steps) - values(theta - steps)) / 2e-6
            np.testing.assert_allclose(jax.jit(jax.jacfwd(function))(theta), differences, atol=1e-6)


def test_one_knot_is_the_laplace_distribution_in_float32():
    lower, upper = jnp.array([-jnp.inf, -1.0, 300.0, 0.5]), jnp.array([-400.0, 2.0, jnp.inf, 0.6])
    found = jax.jit(composite.log_bin_probability)(lower, upper, jnp.zeros((1, 1)))
    np.testing.assert_allclose(found, asymmetric_laplace.log_bin_probability(lower, upper, 0.5), rtol=1e-5)


@pytest.mark.parametrize("n_quantiles", [2, 3, 9])
def test_balanced_knots_are_their_own_quantiles(n_quantiles):
    knots = composite.balanced_knots(n_quantiles)
    below = np.exp([by_quadrature(-np.inf, edge, knots) for edge in (*knots, np.inf)])
    np.testing.assert_allclose(below[:-1] / below[-1], composite.quantiles(n_quantiles), rtol=1e-6)


@pytest.mark.parametrize("n_quantiles", [1, 2, 9])
def test_the_sd_at_the_balanced_knots_matches_the_tail_probabilities(n_quantiles):
    alpha = composite.balanced_knots(n_quantiles)
    total = by_quadrature(-np.inf, np.inf, alpha)
    # For a symmetric law, the variance is four times the integral of z P(Z > z).
    variance = 4 * quad(lambda z: z * np.exp(by_quadrature(z, np.inf, alpha) - total), 0, 60, epsrel=1e-5)[0]
    assert composite.balanced_sd(n_quantiles) == pytest.approx(variance**0.5, rel=1e-4)
