import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ordqr_jax as oq
from ordqr_jax._models.penalty import shrinkage
from ordqr_jax._numerics.arrays import select
from ordqr_jax.kernels import penalty as kernel
from tests import relative_oracle as oracle

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")


@pytest.mark.slow
@pytest.mark.parametrize(("penalty", "method"), [("lasso", "auto"), ("l_half", "gibbs")])
def test_posterior_and_evidence_match_the_exact_ones(penalty, method):
    rng, size, units, p = np.random.default_rng(0), 600_000, np.array([1000.0, 0.01]), 0.3
    beta = oracle.sample_beta(rng, size, 1 if penalty == "lasso" else 0.5, 6, 3)
    intercept = rng.normal(0, 5 * np.hypot(1 / p, 1 / (1 - p)), (size, 1))
    cutpoints = np.pad(np.exp(rng.normal(0, 0.5, (size, 2))), [(0, 0), (1, 0)]).cumsum(1) - intercept
    alpha = np.zeros((size, 1))
    log_likelihood = oracle.log_mass(beta, alpha, cutpoints, [p]) + len(oracle.Y) * np.log(p * (1 - p))

    # The constant column is neither first nor ones, and the others are far from standard.
    x = np.column_stack([(oracle.X + 3) * units, np.full(len(oracle.Y), 2.0)])
    prior = oq.Prior(penalty=penalty, lambda_shape=6, lambda_rate=3, delta_cov=0.25, defaults=1)
    options = {"prior": prior, "sampler": oq.Sampler(method, chains=48, draws=500), "levels": range(4)}
    fit = oq.fit_arrays(oracle.Y, x, oq.Quantile(p), progress=False, **options)

    draws = fit._posterior.model.split(fit._posterior.run.draws[0])
    slopes = draws["beta"][..., :2] * units
    centre = 2 * draws["beta"][..., 2:] + 3 * slopes.sum(-1, keepdims=True)
    found = np.pad(draws["cutpoint"], [(0, 0), (0, 0), (1, 0)]) - centre
    exact = oracle.weighted_statistics(beta, alpha, cutpoints, log_likelihood)
    oracle.assert_matches(exact, slopes, slopes[..., :0], found)

    estimate, se = fit.log_marginal_likelihood().iloc[0]
    evidence = logsumexp(log_likelihood) - np.log(size)
    error = np.exp(log_likelihood - evidence).std() / np.sqrt(size)
    assert abs(estimate - evidence) < oracle.LIMIT * np.hypot(se, error)


def test_a_penalty_is_refused_with_fixed_cutpoints():
    with pytest.raises(oq.InputError, match=r"prior\.penalty does not apply"):
        oq.fit("PID ~ age", oq.anes96(), oq.Quantile(fixed_cutpoints=(0, 3)), prior=oq.Prior(penalty="lasso"))


@pytest.mark.parametrize("shape", [0.3, 1.0, 40.0])
def test_the_gamma_draw_without_a_loop_has_the_gamma_distribution(shape):
    uniforms = np.random.default_rng(0).random((50_000, shrinkage._GAMMA_UNIFORMS))
    with jax.enable_x64(True):
        draws = np.asarray(GAMMA_DRAWS(uniforms, np.float64(shape)))
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3
    assert stats.kstest(draws, stats.gamma(1.02 * shape + 0.01).cdf).pvalue < 1e-3


GAMMA_DRAWS = jax.jit(jax.vmap(shrinkage._gamma, (0, None)))


@jax.jit
def redrawn(penalty, uniforms, beta, normals):
    precisions = jax.vmap(penalty.precisions)(uniforms, beta)
    return normals * precisions**-0.5, penalty.log_density(beta[0])


@pytest.mark.parametrize(("name", "kind", "root"), [("lasso", kernel.Lasso, 1), ("l_half", kernel.LHalf, 2)])
def test_drawing_precisions_and_then_coefficients_keeps_the_prior(name, kind, root):
    rng, size, where = np.random.default_rng(0), 50_000, np.array([True, False, True])
    prior = oq.Prior(penalty=name, lambda_shape=3, lambda_rate=2)
    penalty = select(shrinkage.shrinkage(prior, where[None], np.ones(1), latent=False), 0)
    beta = (rng.gamma(root, size=(size, 3)) / rng.gamma(3, 1 / 2, (size, 1))) ** root
    with jax.enable_x64(True):
        noise = rng.random((size, penalty.n_uniforms)), beta, rng.normal(size=beta.shape)
        again, log_density = jax.device_get(redrawn(penalty, *noise))
        assert log_density == pytest.approx(
            float(jax.jit(kernel.log_density)(beta[0], kind(3.0, 2.0), where))
        )
    # A ratio of independent gamma variables has the beta prime distribution.
    assert (
        stats.kstest(np.abs(again[:, 0]) ** (1 / root), stats.betaprime(root, 3, scale=2).cdf).pvalue > 1e-3
    )
