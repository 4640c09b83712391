import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import stats

from ordqr_jax.numpyro import OrderedAsymmetricLaplace

CUTPOINTS = np.array([-1.0, 0.5, 3.0])


def exact_probabilities(predictor, p, scale):
    errors = stats.laplace_asymmetric(np.sqrt(p / (1 - p)), scale=scale / np.sqrt(p * (1 - p)))
    return np.diff(errors.cdf(CUTPOINTS - np.asarray(predictor)[..., None]), prepend=0, append=1)


def test_probabilities_match_scipy_and_broadcast():
    predictor = np.array([-4.0, 0.5, 2.0])
    levels = OrderedAsymmetricLaplace(predictor, CUTPOINTS, np.array([[0.2], [0.7]]), 1.5)
    assert levels.batch_shape == (2, 3)
    exact = [exact_probabilities(predictor, p, 1.5) for p in (0.2, 0.7)]
    np.testing.assert_allclose(jax.jit(lambda levels: levels.probs)(levels), exact, rtol=1e-5)


def test_draws_have_those_probabilities():
    draws = OrderedAsymmetricLaplace(0.3, CUTPOINTS, 0.2, 0.7).sample(jax.random.key(0), (20_000,))
    assert stats.chisquare(np.bincount(draws), 20_000 * exact_probabilities(0.3, 0.2, 0.7)).pvalue > 1e-4


def test_a_value_that_is_no_level_is_impossible():
    levels = OrderedAsymmetricLaplace(0.3, CUTPOINTS, validate_args=False)
    assert np.all(levels.log_prob(np.array([-1, 1.5, 4])) == -np.inf)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="cutpoints"):
        OrderedAsymmetricLaplace(0.0, CUTPOINTS[::-1], validate_args=True)
    with pytest.raises(ValueError, match="list of one"):
        OrderedAsymmetricLaplace(0.0, 0.0)


@pytest.mark.slow
def test_nuts_on_a_model_whose_scale_varies_matches_quadrature():
    x = np.linspace(-1, 1, 12)
    y = np.array([0, 1, 0, 1, 1, 2, 1, 3, 2, 0, 3, 3])

    def model():
        slope, spread = numpyro.sample("effects", dist.Normal().expand([2]).to_event())
        numpyro.sample("y", OrderedAsymmetricLaplace(slope * x, CUTPOINTS, 0.3, jnp.exp(spread * x)), obs=y)

    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = np.asarray(mcmc.get_samples()["effects"])

    grid = np.stack(np.meshgrid(np.linspace(-5, 5, 81), np.linspace(-3.5, 3.5, 81)), axis=-1).reshape(-1, 2)
    with np.errstate(over="ignore"):
        rows = exact_probabilities(grid[:, :1] * x, 0.3, np.exp(grid[:, 1:] * x)[..., None])[:, range(12), y]
    exact = np.average(grid, axis=0, weights=rows.prod(axis=1) * stats.norm.pdf(grid).prod(axis=1))
    error = draws.std(axis=0) / np.sqrt(effective_sample_size(draws[None]))
    assert np.all(np.abs(draws.mean(axis=0) - exact) < 4 * error)
