"""Joint-distribution tests of Algorithms 5 and 6, and their contracts as kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ordqr_jax._numerics.cutpoints import n_delta, to_cutpoints
from ordqr_jax.kernels import InverseGamma, ScaledNormal, multivariate_gibbs, multivariate_wishart_gibbs
from ordqr_jax.kernels._base import Normal
from ordqr_jax.kernels._correlation import Structure
from ordqr_jax.kernels.multivariate_gibbs import Position, Posterior, State
from ordqr_jax.kernels.multivariate_wishart_gibbs import InverseWishart, VariancesAndCorrelations
from tests import geweke

ROWS = 8
FIXED = (-0.5, 0.7)
POOL = 200_000


def normal(size, mean, sd):
    """A prior whose entries are correlated, so that it ties the outcomes together."""
    covariance = sd**2 * (0.6 * np.eye(size) + 0.4)
    return Normal(np.full(size, mean, "float32"), np.linalg.inv(covariance).astype("float32"))


def normal_draws(prior, rng):
    root = np.linalg.cholesky(np.linalg.inv(prior.precision))
    return prior.mean + rng.normal(size=(POOL, prior.mean.size)) @ root.T


def design(n_levels, anchor="first"):
    rng = np.random.default_rng(0)
    x = tuple(
        np.c_[np.ones(ROWS), rng.normal(size=(ROWS, k % 2))].astype("float32") for k in range(len(n_levels))
    )
    free = sum(n_delta(levels, anchor) for levels in n_levels)
    y = np.arange(ROWS)[:, None] % np.array(n_levels)
    return Posterior(x, y, normal(sum(block.shape[1] for block in x), 0.3, 0.7), normal(free, -0.4, 0.5))


def assert_exact(make_kernel, n_levels, anchor, covariances, scaled=False):
    """`covariances` are draws from their prior, made without the package."""
    posterior, rng = design(n_levels, anchor), np.random.default_rng(1)
    pools = normal_draws(posterior.beta_prior, rng), normal_draws(posterior.delta_prior, rng), covariances
    if scaled:
        mean, sds = posterior.beta_prior.mean, np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        pools = (
            mean + (pools[0] - mean) * np.repeat(sds, [x.shape[1] for x in posterior.x], axis=1),
            *pools[1:],
        )
        posterior = posterior._replace(beta_prior=ScaledNormal(*posterior.beta_prior))
    size = len(n_levels)
    missing = np.zeros((ROWS, size), bool)
    missing[0, 0] = missing[1, 1:] = True
    beta_ends = np.cumsum([x.shape[1] for x in posterior.x])[:-1]
    delta_ends = np.cumsum([n_delta(levels, anchor) for levels in n_levels])[:-1]

    def means(position):
        return jnp.stack(
            [x @ b for x, b in zip(posterior.x, jnp.split(position.beta, beta_ends), strict=True)]
        )

    def levels(state):
        cutpoints = [to_cutpoints(d, anchor, FIXED) for d in jnp.split(state.position.delta, delta_ends)]
        return jnp.stack([(z > c[:, None]).sum(0) for z, c in zip(state.latent, cutpoints, strict=True)], 1)

    def sample_prior(key):
        index = jax.random.randint(key, (), 0, POOL)
        return State(
            Position(*(jnp.asarray(pool, "float32")[index] for pool in pools)), jnp.zeros((size, ROWS))
        )

    def simulate(key, state):
        errors = jnp.linalg.cholesky(state.position.covariance) @ jax.random.normal(key, (size, ROWS))
        state = state._replace(latent=means(state.position) + errors)
        return state, jnp.where(missing, -1, levels(state))

    def transition(key, state, y):
        return make_kernel(posterior._replace(y=y)).step(key, state)[0]

    def statistics(state, y):
        beta, delta, covariance = state.position
        errors = jnp.tanh(state.latent - means(state.position))
        entries, products = (m[np.triu_indices(size)] for m in (jnp.tanh(covariance), errors @ errors.T))
        varying = np.ptp(covariances[:100], axis=0)[np.triu_indices(size)] > 0
        # The last term is 0 only if every latent variable lies in its bin.
        fit = (errors * y.T).mean(1) + 10 * jnp.mean((levels(state) != y) & ~missing)
        return beta, delta, entries[varying], products, (entries * products)[varying], errors[:, :2], fit

    geweke.assert_exact(sample_prior, simulate, transition, statistics, replicas=2000, steps=20)


def correlation_draws(structure, prior):
    rng, kept = np.random.default_rng(2), []
    while sum(map(len, kept)) < POOL:
        matrices = np.eye(structure.size) + np.tensordot(normal_draws(prior, rng), structure.basis, 1)
        kept.append(matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0])
    return np.concatenate(kept)[:POOL]


@pytest.mark.parametrize(
    ("n_levels", "correlation", "zeros"),
    [
        ((4, 2, 3), "unstructured", ()),
        pytest.param((2, 3, 2, 2), "unstructured", ((0, 2), (3, 1)), marks=pytest.mark.slow),
        pytest.param((2, 2, 3), "exchangeable", (), marks=pytest.mark.slow),
        pytest.param((2, 2, 2, 2), "toeplitz", (), marks=pytest.mark.slow),
    ],
)
def test_algorithm_5_keeps_the_joint_distribution(n_levels, correlation, zeros):
    structure = Structure(len(n_levels), correlation, zeros)
    prior = normal(len(structure.pairs), 0.3, 0.5)

    def make_kernel(posterior):
        return multivariate_gibbs.kernel(posterior, n_levels, prior, correlation=correlation, zeros=zeros)

    assert_exact(make_kernel, n_levels, "first", correlation_draws(structure, prior))


@pytest.mark.slow
@pytest.mark.parametrize(("anchor", "scaled"), [("first_last", False), ("first_second", True)])
def test_algorithm_6_keeps_the_joint_distribution(anchor, scaled):
    n_levels, prior = (5, 3), InverseWishart(6.0, np.array([[3.0, 1.5], [1.5, 4.0]]))

    def make_kernel(posterior):
        return multivariate_wishart_gibbs.kernel(
            posterior, n_levels, prior, fixed_cutpoints=FIXED, anchor=anchor
        )

    assert_exact(make_kernel, n_levels, anchor, stats.invwishart(*prior, seed=0).rvs(POOL), scaled)


@pytest.mark.slow
def test_separate_priors_on_variances_and_correlations_keep_the_joint_distribution():
    n_levels, scales = (3, 4, 3), np.array([2.0, 3, 4])
    prior = VariancesAndCorrelations(InverseGamma(np.full(3, 4.0), scales), normal(3, 0.3, 0.5))
    sds = np.sqrt(scales / np.random.default_rng(3).gamma(4, size=(POOL, 3)))

    def make_kernel(posterior):
        return multivariate_wishart_gibbs.kernel(posterior, n_levels, prior, fixed_cutpoints=FIXED)

    covariances = correlation_draws(Structure(3), prior.rho) * sds[:, None] * sds[..., None]
    assert_exact(make_kernel, n_levels, "first_last", covariances, scaled=True)


KERNELS = {
    "first": lambda posterior: multivariate_gibbs.kernel(posterior, (4, 3), normal(1, 0, 1)),
    "first_last": lambda posterior: multivariate_wishart_gibbs.kernel(
        posterior, (4, 3), InverseWishart(4, np.eye(2))
    ),
}


@pytest.mark.parametrize("anchor", KERNELS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_sweep_keeps_the_dtype_of_the_data_and_lowers_for_cuda(anchor, dtype):
    posterior = design((4, 3), anchor)
    posterior = posterior._replace(x=tuple(x.astype(dtype) for x in posterior.x))

    def sweep(key, posterior):
        kernel = KERNELS[anchor](posterior)
        start = Position(posterior.beta_prior.mean, posterior.delta_prior.mean, jnp.eye(2))
        return kernel.step(key, kernel.init(start, key))[0]

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(sweep), platforms=["cuda"])(jax.random.key(0), posterior)
    assert {str(leaf.dtype) for leaf in exported.out_avals} == {dtype}


def test_algorithm_6_refuses_a_binary_outcome():
    with pytest.raises(ValueError, match="binary outcome has one cut-point"):
        multivariate_wishart_gibbs.kernel(design((3, 2)), (3, 2), InverseWishart(4, np.eye(2)))


@pytest.mark.parametrize(
    ("n_levels", "n_rho", "options", "message"),
    [
        ((4, 4), 1, {}, "prior on delta"),
        ((4, 3, 2), 3, {}, "each outcome a matrix"),
        ((4, 3), 2, {}, "1 correlations"),
        ((4, 3), 1, {"correlation": "banded"}, "no correlation form"),
        ((4, 3), 1, {"zeros": [(0, 2)]}, "pairs of different outcomes"),
    ],
)
def test_arguments_that_do_not_fit_together_are_refused(n_levels, n_rho, options, message):
    with pytest.raises(ValueError, match=message):
        multivariate_gibbs.kernel(design((4, 3)), n_levels, normal(n_rho, 0, 1), **options)
