"""The BORPS and composite kernels, which share one sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ordqr_jax._errors import InputError
from ordqr_jax.kernels import borps_gibbs, composite_gibbs, penalty
from ordqr_jax.kernels._base import Normal
from ordqr_jax.kernels.borps_gibbs import CutpointPrior
from tests import relative_oracle as oracle

SIZE = 300_000
MEAN, SD = np.array([0.5, -0.3]), np.array([2.0, 0.7])
PRIORS = {
    "normal": (Normal(MEAN, np.diag(SD**-2)), lambda rng: MEAN + SD * rng.normal(size=(SIZE, 2))),
    "lasso": (penalty.Lasso(3.0, 3.0), lambda rng: oracle.sample_beta(rng, SIZE, 1, 3.0, 3.0)),
    "l_half": (penalty.LHalf(6.0, 2.5), lambda rng: oracle.sample_beta(rng, SIZE, 0.5, 6.0, 2.5)),
}
BORPS_START = borps_gibbs.Position(np.zeros(2), np.array([-1.0, 0.0, 1.0]))
COMPOSITE_START = composite_gibbs.Position(np.zeros(2), np.array([4.0, 5.0, 6.0]), np.array([4.0, 5.0, 6.0]))
slow = pytest.mark.slow


def run(kernel, start, chains=64, warmup=100, draws=500):
    def advance(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position

    def chain(key):
        keys = jax.random.split(key, 1 + warmup + draws)
        return jax.lax.scan(advance, kernel.init(start, keys[0]), keys[1:])[1]

    positions = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0, impl="philox4x32"), chains))
    return [np.asarray(part)[:, warmup:] for part in positions]


@pytest.mark.parametrize(
    ("prior", "step", "concentration"),
    [
        ("normal", "uniform", 2.0),
        pytest.param("normal", "collapsed", None, marks=slow),
        pytest.param("lasso", "collapsed", 2.0, marks=slow),
    ],
)
def test_borps_matches_the_exact_posterior(prior, step, concentration):
    rng, (beta_prior, sample_prior) = np.random.default_rng(0), PRIORS[prior]
    posterior = borps_gibbs.Posterior(oracle.X, oracle.Y, 0.3, beta_prior, CutpointPrior(3.0, concentration))
    beta, cutpoints = run(borps_gibbs.kernel(posterior, step), BORPS_START)
    exact = oracle.posterior(rng, sample_prior(rng), [0.3], 3.0, concentration or 1)
    oracle.assert_matches(exact, beta, beta[..., :0], cutpoints)


@slow
@pytest.mark.parametrize(
    ("prior", "step", "concentration"),
    [("l_half", "collapsed", 2.0), ("lasso", "uniform", None), ("normal", "collapsed", None)],
)
def test_composite_matches_the_exact_posterior(prior, step, concentration):
    rng, (beta_prior, sample_prior) = np.random.default_rng(0), PRIORS[prior]
    posterior = composite_gibbs.Posterior(oracle.X, oracle.Y, beta_prior, CutpointPrior(2.0, concentration))
    draws = run(composite_gibbs.kernel(posterior, step), COMPOSITE_START)
    oracle.assert_matches(
        oracle.posterior(rng, sample_prior(rng), [0.25, 0.5, 0.75], 2.0, concentration or 1), *draws
    )


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_traced_posteriors_keep_their_dtype_and_lower_for_cuda(dtype):
    def sweep(module, start, step):
        def apply(posterior, key):
            kernel = module.kernel(posterior, step)
            return kernel.step(key, kernel.init(start, key))

        return jax.export.export(jax.jit(apply), platforms=["cuda"])

    with jax.enable_x64(True):
        data, prior, key = (jnp.asarray(oracle.X, dtype), oracle.Y), CutpointPrior(3.0), jax.random.key(0)
        programs = [
            sweep(borps_gibbs, BORPS_START, "uniform")(
                borps_gibbs.Posterior(*data, 0.3, PRIORS["normal"][0], prior), key
            ),
            sweep(composite_gibbs, COMPOSITE_START, "collapsed")(
                composite_gibbs.Posterior(*data, penalty.LHalf(), prior), key
            ),
        ]
    assert {result.dtype for program in programs for result in program.out_avals} == {np.dtype(dtype)}


def test_an_unknown_cutpoint_step_is_refused():
    posterior = borps_gibbs.Posterior(oracle.X, oracle.Y, 0.5, penalty.Lasso(), CutpointPrior(3.0))
    with pytest.raises(InputError, match="Did you mean 'uniform'"):
        borps_gibbs.kernel(posterior, "unifrom")
