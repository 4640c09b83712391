import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from ordqr_jax.kernels import penalty
from tests.relative_oracle import LIMIT, sample_beta

KINDS = [(penalty.Lasso, 1.0), (penalty.LHalf, 0.5)]


@pytest.mark.parametrize(("kind", "exponent"), KINDS)
def test_log_density_integrates_lambda_out(kind, exponent):
    beta = np.array([0.3, -2.0, 0.0])

    def joint(strength):
        coefficients = stats.gennorm.pdf(beta, exponent, scale=strength ** (-1 / exponent))
        return coefficients.prod() * stats.gamma.pdf(strength, 1.5, scale=1 / 0.7)

    expected = np.log(integrate.quad(joint, 0, 50)[0])
    assert float(penalty.log_density(jnp.asarray(beta), kind(1.5, 0.7))) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("kind", "exponent"), KINDS)
def test_precisions_make_draws_from_the_prior_standard_normal(kind, exponent):
    prior = kind(1.5, 0.5)  # at shape 0.5, some prior draws have precisions too small for float32

    def standardise(key, beta):
        lambda_key, precision_key = jax.random.split(key)
        lambda_ = penalty.sample_lambda(lambda_key, beta, prior)
        return beta * jnp.sqrt(penalty.sample_precisions(precision_key, beta, lambda_, prior))

    beta = sample_beta(np.random.default_rng(0), 50_000, exponent, *prior)
    values = np.asarray(jax.jit(jax.vmap(standardise))(jax.random.split(jax.random.key(0), len(beta)), beta))
    for power, mean, variance in [(2, 1, 2), (4, 3, 96)]:
        assert abs(np.mean(values**power) - mean) < LIMIT * np.sqrt(variance / values.size)
