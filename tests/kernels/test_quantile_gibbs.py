import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from ordqr_jax._errors import InputError
from ordqr_jax._numerics.cutpoints import to_cutpoints
from ordqr_jax.kernels import ScaledNormal, _scale_step, quantile_gibbs, quantile_gibbs_published
from ordqr_jax.kernels._base import InverseGamma, Normal
from ordqr_jax.kernels.quantile_gibbs import Position, Posterior
from tests import geweke

X = np.float32([[1, -1.5], [1, -0.5], [1, 0], [1, 0.5], [1, 1], [1, 2]])
P = 0.3
BETA_MEAN, BETA_ROOT = np.float32([0.5, -0.3]), np.float32([[1, 0], [0.4, 0.7]])
DELTA_MEAN, DELTA_SD = 0.2, 0.7
SIGMA_PRIOR, FIXED = InverseGamma(6.0, 4.0), np.float32([-0.5, 3])
both_kernels = pytest.mark.parametrize("module", [quantile_gibbs, quantile_gibbs_published])


def posterior(y, n_delta, free_scale):
    beta_prior = (ScaledNormal if free_scale == "scaled" else Normal)(
        BETA_MEAN, np.linalg.inv(BETA_ROOT @ BETA_ROOT.T)
    )
    delta_prior = Normal(np.full(n_delta, DELTA_MEAN), np.eye(n_delta) / DELTA_SD**2)
    return Posterior(X, y, P, beta_prior, delta_prior, *((SIGMA_PRIOR, FIXED) if free_scale else ()))


def joint_model(module, n_delta, free_scale, gig_method="transform"):
    """The four functions of a joint-distribution test, simulating from the normal-exponential mixture."""

    def state_of(position, errors, mixing):
        return module.State(*(position, errors, mixing)[: len(module.State._fields)])

    def sample_prior(key):
        beta_key, delta_key, sigma_key = jax.random.split(key, 3)
        gamma = jax.random.exponential(sigma_key, (int(SIGMA_PRIOR.shape),)).sum()
        sigma = SIGMA_PRIOR.scale / gamma if free_scale else jnp.float32(1)
        position = Position(
            BETA_MEAN
            + (sigma if free_scale == "scaled" else 1) * BETA_ROOT @ jax.random.normal(beta_key, (2,)),
            DELTA_MEAN + DELTA_SD * jax.random.normal(delta_key, (n_delta,)),
            sigma,
        )
        return state_of(position, jnp.zeros(len(X)), jnp.ones(len(X)))

    def cutpoints(position):
        return to_cutpoints(position.delta, "first_last" if free_scale else "first", FIXED)

    def simulate(key, state):
        mixing_key, noise_key = jax.random.split(key)
        mixing, noise = jax.random.exponential(mixing_key, (len(X),)), jax.random.normal(noise_key, (len(X),))
        errors = (1 - 2 * P) / (P * (1 - P)) * mixing + jnp.sqrt(2 / (P * (1 - P)) * mixing) * noise
        z = X @ state.position.beta + state.position.sigma * errors
        return state_of(state.position, errors, mixing), (z[:, None] > cutpoints(state.position)).sum(1)

    def transition(key, state, y):
        return module.kernel(posterior(y, n_delta, free_scale), 1.0, gig_method).step(key, state)[0]

    def statistics(state, y):
        beta, delta, sigma = state.position
        values = jnp.concatenate([beta, delta, jnp.log(sigma)[None][: int(bool(free_scale))]])
        ties = [1, beta[0], y.mean(), (y == 1).mean(), X[:, 1] @ y]
        if module is quantile_gibbs_published:
            # `simulate` redraws the latent variables, so a flaw in them shows only if it is looked for.
            ties += [jnp.mean(latent * (y >= 2)) for latent in (jnp.log(state.mixing), state.errors)]
            ties += [jnp.mean(jnp.log(state.mixing) * state.errors)]
        return [values * tie for tie in ties]

    return sample_prior, simulate, transition, statistics


@pytest.mark.parametrize(
    ("module", "n_delta", "free_scale", "gig_method"),
    [
        pytest.param(quantile_gibbs, 0, False, "transform", id="binary", marks=pytest.mark.slow),
        pytest.param(quantile_gibbs, 2, False, "transform", id="or1"),
        pytest.param(quantile_gibbs, 1, False, "rejection", id="or1-rejection", marks=pytest.mark.slow),
        pytest.param(quantile_gibbs, 0, True, "transform", id="or2", marks=pytest.mark.slow),
        pytest.param(
            quantile_gibbs, 2, True, "rejection", id="or2-five-levels-rejection", marks=pytest.mark.slow
        ),
        pytest.param(quantile_gibbs, 1, "scaled", "transform", id="or2-scaled-prior", marks=pytest.mark.slow),
        pytest.param(
            quantile_gibbs_published,
            0,
            "scaled",
            "transform",
            id="or2-published-scaled-prior",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            quantile_gibbs_published, 0, True, "transform", id="or2-published", marks=pytest.mark.slow
        ),
    ],
)
def test_exact_kernels_keep_the_joint_distribution(module, n_delta, free_scale, gig_method):
    geweke.assert_exact(*joint_model(module, n_delta, free_scale, gig_method), replicas=10_000)


@pytest.mark.parametrize("law", [(3.0, 2.0, None), (3.0, 0.1, 40.0), (900.0, 5000.0, 700.0)])
def test_the_density_of_sigma_is_normalised(law):
    shape, scale, squares = law
    sigma = np.geomspace(1e-2, 1e5, 40_001)
    exact = -(shape + 1) * np.log(sigma) - scale / sigma - (squares or 0) / (2 * sigma**2)
    exact -= exact.max()
    exact -= np.log(integrate.trapezoid(np.exp(exact) * sigma, np.log(sigma)))
    at = exact.argmax() + 100
    with jax.enable_x64(True):
        found = jax.jit(_scale_step.log_density)(_scale_step.ScaleConditional(*law), sigma[at])
    assert float(found) == pytest.approx(exact[at], abs=1e-6)


def test_the_same_test_finds_the_flaw_in_the_published_order():
    z = geweke.z_scores(*joint_model(quantile_gibbs_published, 2, False), replicas=10_000)
    assert np.abs(z).max() > geweke.LIMIT


@both_kernels
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_of_traced_posteriors_keeps_its_dtype_and_lowers_for_cuda(module, dtype):
    def chain(key, p, target):
        kernel = module.kernel(target._replace(p=p), np.eye(1))
        state = kernel.init(Position(np.zeros(2), np.zeros(1)), key)
        return jax.lax.scan(lambda state, key: kernel.step(key, state), state, jax.random.split(key, 3))[0]

    target = posterior(np.array([0, 1, 2, 3, 1, 2]), 1, True)._replace(x=dtype(X))
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(chain, (None, 0, None)))
        exported = jax.export.export(batch, platforms=["cuda"])(
            jax.random.key(0), np.array([0.1, 0.9]), target
        )
    assert {result.dtype for result in exported.out_avals} == {np.dtype(dtype)}
    assert "callback" not in exported.mlir_module()


def test_bad_arguments_are_named():
    target = posterior(np.zeros(6, int), 0, True)
    with pytest.raises(InputError, match="Did you mean 'rejection'"):
        quantile_gibbs.kernel(target, 1.0, "reject")
    with pytest.raises(InputError, match="together"):
        quantile_gibbs.kernel(target._replace(sigma_prior=None), 1.0)
