"""Accept-reject Metropolis-Hastings keeps a known law, however poor the cover and however short the loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ordqr_jax.kernels import accept_reject

CHAINS = 20_000
TARGET = stats.gamma(2)


def kernel(log_constant, max_tries):
    """The log density is NaN below 0. The source is a Laplace, too light in the target's right tail."""
    return accept_reject.kernel(
        lambda x: jnp.log(x) - x,
        lambda key: 1 + jax.random.laplace(key),
        lambda x: -jnp.abs(x - 1),
        log_constant,
        max_tries,
    )


@jax.jit(static_argnums=2)
def advance(start, log_constant, max_tries, steps):
    def chain(key, position):
        def step(index, state):
            return kernel(log_constant, max_tries).step(jax.random.fold_in(key, index), state)[0]

        return jax.lax.fori_loop(0, steps, step, accept_reject.State(position)).position

    return jax.vmap(chain)(jax.random.split(jax.random.key(0, impl="philox4x32"), len(start)), start)


@pytest.mark.parametrize("max_tries", [2, 32])
@pytest.mark.parametrize("log_constant", [-5.0, -0.5, 1.0])
def test_exact_draws_stay_exact(log_constant, max_tries):
    start = TARGET.rvs(CHAINS, random_state=0).astype("float32")
    end = np.asarray(advance(start, log_constant, max_tries, 4))
    assert np.mean(end != start) > 0.5
    assert stats.kstest(end, TARGET.cdf).pvalue > 1e-4


def test_one_step_forgets_the_start_where_the_source_covers_the_target():
    def log_half_normal(x):
        return jnp.where(x > 0, -(x**2) / 2, -jnp.inf)

    covered = accept_reject.kernel(log_half_normal, jax.random.exponential, jnp.negative, log_constant=0.5)
    keys = jax.random.split(jax.random.key(1), CHAINS)
    state, info = jax.jit(jax.vmap(covered.step, (0, None)))(keys, covered.init(5.0))
    assert info.is_accepted.all()
    assert stats.kstest(state.position, stats.halfnorm.cdf).pvalue > 1e-4
    passing = np.sqrt(np.pi / 2 / np.e)
    assert abs(info.tries.mean() - 1 / passing) < 4.5 * info.tries.std() / np.sqrt(CHAINS)


def test_the_chain_stays_when_no_draw_passes_and_the_step_lowers_for_cuda():
    step, arguments = jax.jit(kernel(100.0, 5).step), (jax.random.key(0), accept_reject.State(2.0))
    state, info = step(*arguments)
    assert (state.position, info.tries, info.acceptance_rate, info.is_accepted) == (2.0, 5, 0, False)
    jax.export.export(step, platforms=["cuda"])(*arguments)
