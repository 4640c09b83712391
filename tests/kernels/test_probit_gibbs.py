import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ordqr_jax._errors import InputError
from ordqr_jax._numerics.cutpoints import to_cutpoints
from ordqr_jax.kernels import ScaledNormal, probit_albert_chib, probit_free_variance, probit_tailored
from ordqr_jax.kernels._base import InverseGamma, Normal
from ordqr_jax.kernels.probit_tailored import Position, Posterior
from tests import geweke

# With so few rows, most data sets have an empty level, and the top one often is.
X = np.column_stack([np.ones(5), np.linspace(-1, 1.5, 5)])
FIXED = np.array([-0.3, 1.2])
KERNELS = {
    "albert_chib": ("first", probit_albert_chib.kernel),
    "tailored": ("first", probit_tailored.kernel),
    "first_last": ("first_last", probit_free_variance.kernel),
    # A poor guess and a single step must cost only acceptance.
    "first_second": (
        "first_second",
        lambda p: probit_free_variance.kernel(p, "first_second", jnp.ones(2), 1),
    ),
    "scaled_prior": (
        "first_last",
        lambda p: probit_free_variance.kernel(p._replace(beta_prior=ScaledNormal(*p.beta_prior))),
    ),
}


def correlated(mean):
    size = len(mean)
    return Normal(np.array(mean, float), 2.5 * np.eye(size) + 0.8 * np.ones((size, size)))


def posterior(y, n_free, anchor):
    free_scale = () if anchor == "first" else (InverseGamma(4.0, 5.0), FIXED)
    return Posterior(X, y, correlated([0.6, -0.4]), correlated([-0.5, -0.1][:n_free]), *free_scale)


def joint_distribution(name, n_free):
    anchor, kernel = KERNELS[name]
    priors = posterior(None, n_free, anchor)

    def normal(key, prior):
        root = np.linalg.cholesky(np.linalg.inv(prior.precision))
        return prior.mean + root @ jax.random.normal(key, prior.mean.shape)

    def sample_prior(key):
        keys = jax.random.split(key, 3)
        # A gamma of shape 4 is a sum of four exponentials.
        sigma = 1.0 if anchor == "first" else jnp.sqrt(5 / jax.random.exponential(keys[2], (4,)).sum())
        mean, precision = priors.beta_prior
        beta = mean + (sigma if name == "scaled_prior" else 1) * normal(keys[0], Normal(0 * mean, precision))
        return Position(beta, normal(keys[1], priors.delta_prior), sigma)

    def simulate(key, position):
        z = X @ position.beta + position.sigma * jax.random.normal(key, (len(X),))
        return position, jnp.sum(z[:, None] > to_cutpoints(position.delta, anchor, FIXED), axis=1)

    def transition(key, position, y):
        sampler = kernel(priors._replace(y=y))
        return sampler.step(key, sampler.init(position))[0].position

    def statistics(position, y):
        values = jnp.concatenate([position.beta, position.delta, jnp.log(position.sigma)[None]])
        values = values[:-1] if anchor == "first" else values
        return values, values * y.mean(), values * (y == 1).sum(), values * jnp.roll(values, 1)

    return sample_prior, simulate, transition, statistics


@pytest.mark.parametrize(
    ("name", "n_free"),
    [
        *((name, 2) for name in list(KERNELS)[:3]),
        *(pytest.param(name, 2, marks=pytest.mark.slow) for name in list(KERNELS)[3:]),
        *(pytest.param(name, 0, marks=pytest.mark.slow) for name in list(KERNELS)[:3]),
    ],
)
def test_the_joint_distribution_is_kept(name, n_free):
    geweke.assert_exact(*joint_distribution(name, n_free))


@pytest.mark.parametrize("name", list(KERNELS)[:3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_of_traced_posteriors_keeps_its_dtype_and_lowers_for_cuda(name, dtype):
    anchor, kernel = KERNELS[name]

    def chain(key, y, target):
        sampler = kernel(target._replace(y=y))
        state = sampler.init(Position(np.zeros(2), np.zeros(1)), key)
        return jax.lax.scan(lambda state, key: sampler.step(key, state), state, jax.random.split(key, 3))[0]

    target = posterior(None, 1, anchor)._replace(x=dtype(X))
    with jax.enable_x64(True):
        export = jax.export.export(jax.jit(jax.vmap(chain, (None, 0, None))), platforms=["cuda"])
        exported = export(jax.random.key(0), np.array([[0, 1, 2, 2, 1], [2, 1, 0, 0, 0]]), target)
    assert {result.dtype for result in exported.out_avals} == {np.dtype(dtype)}
    assert "callback" not in exported.mlir_module()


def test_a_posterior_of_the_wrong_identification_is_refused():
    unit, free = (posterior(np.zeros(5, int), 1, anchor) for anchor in ("first", "first_last"))
    with pytest.raises(InputError, match="use probit_free_variance"):
        probit_tailored.kernel(free)
    with pytest.raises(InputError, match="give variance_prior and fixed_cutpoints"):
        probit_free_variance.kernel(unit)
    with pytest.raises(InputError, match="Unknown anchor 'first'"):
        probit_free_variance.kernel(free, "first")
