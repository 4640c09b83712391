from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ordqr_jax._numerics.leapfrog import QUARTER_TURN
from ordqr_jax.kernels import _hamiltonian as hamiltonian

ROOT = np.array([[0.8, 0.3], [-0.2, 0.6]])
SHAPE, PRECISION, WALKERS = 2.0, 3.0, 20_000


def moved(log_density, precisions, positions, step_size, moves):
    target = hamiltonian.Target(log_density, partial(jnp.dot, ROOT), partial(jnp.dot, ROOT.T), precisions)

    def chain(position, uniforms):
        def step(walker, uniforms):
            return hamiltonian.move(target, walker, uniforms, step_size, QUARTER_TURN)

        return jax.lax.scan(step, hamiltonian.unevaluated(position), uniforms)

    uniforms = np.random.default_rng(1).random((len(positions), moves, 4))
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(chain))(positions, uniforms))


def smallest_p_value():
    """Exact draws of the log of a gamma variable and of a normal one must stay exact."""
    rng = np.random.default_rng(0)
    laws = stats.loggamma(SHAPE), stats.norm(0, PRECISION**-0.5)
    start = np.stack([law.rvs(WALKERS, random_state=rng) for law in laws], axis=1)
    end = moved(lambda x: SHAPE * x[0] - jnp.exp(x[0]), np.array([0, PRECISION]), start, 1.5, 10)[0].position
    assert np.abs(np.corrcoef(start[:, 0], end[:, 0])[0, 1]) < 0.1
    return min(stats.kstest(column, law.cdf).pvalue for column, law in zip(end.T, laws, strict=True))


def test_a_move_keeps_its_target():
    assert smallest_p_value() > 1e-3


def test_the_check_fails_without_the_metropolis_test(monkeypatch):
    monkeypatch.setattr(hamiltonian, "choose", lambda accepted, proposal, current: proposal)
    assert smallest_p_value() < 1e-3


def test_a_normal_target_is_followed_without_error_in_one_step():
    inverse = np.linalg.inv(ROOT)
    _, info = moved(lambda x: -jnp.sum((inverse @ x - 5) ** 2) / 2, 0.0, np.ones((8, 2)), 2.0, 5)
    np.testing.assert_allclose(info.acceptance_rate, 1, atol=1e-9)
    assert not info.is_divergent.any()


@pytest.mark.parametrize("wall", [-1e4, np.nan])
def test_running_into_a_wall_is_a_divergence_and_is_refused(wall):
    walker, info = moved(lambda x: jnp.where(x[0] > 0, wall, -x @ x / 2), 0.0, -np.ones((50, 2)), 1.0, 5)
    assert 0.1 < info.is_divergent.mean() < 0.9
    assert (walker.position[:, 0] <= 0).all()
