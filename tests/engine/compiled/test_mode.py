import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ordqr_jax._engine.compiled.mode import find_mode

MIXING = np.array([[1.0, 0.9, 0.0], [0.0, 0.3, -0.5], [0.2, 0.0, 1.0]])


@jax.jit
def search(units, start, shape):
    """Mixed and rescaled logs of gamma variables, whose mode is 0 and whose curvature there is `shape`."""

    def log_density(position):
        z = MIXING @ (position / units)
        return shape * jnp.sum(z - jnp.expm1(z))

    return find_mode(log_density, start * units)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-3, 1, 1e4), (1e-5, 1e-5, 1e-5)])
@pytest.mark.parametrize("shape", [4.0, 1e8])
@pytest.mark.parametrize("start", [(0.0, 0.0, 0.0), (3.0, 2.0, -4.0), (-9.0, 1.0, 1.0)])
def test_finds_the_mode_and_its_curvature_whatever_the_units(units, shape, start):
    with jax.enable_x64(True):
        (mean, scale), found = jax.device_get(search(np.array(units, float), np.array(start), shape))
    whiten = shape**0.5 * MIXING / units
    assert found
    # The last step starts within a tenth of an sd, and the differences reach a twentieth further.
    assert np.abs(whiten @ mean).max() < 0.02
    np.testing.assert_allclose(np.linalg.svd(whiten @ scale)[1], 1, atol=0.15 / shape**0.5 + 1e-3)


def test_says_so_when_there_is_no_density():
    with jax.enable_x64(True):
        (mean, scale), found = search(np.ones(3), np.ones(3), float("nan"))
        assert not found
        assert np.isfinite(mean).all() and np.isfinite(scale).all()
