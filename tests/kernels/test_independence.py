import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from ordqr_jax.kernels import independence


def log_gamma_densities(positions):
    """Logarithms of independent Gamma(5) variables, unnormalised."""
    return (5 * positions - jnp.exp(positions)).sum(axis=1)


@pytest.mark.parametrize("heavy_share", [0.2, 1.0])
def test_moments_and_normalising_constant_of_a_skewed_target(heavy_share):
    mean, scale = jnp.full(2, 1.6), jnp.array([[0.5, 0.0], [0.1, 0.5]])
    kernel = independence.kernel(log_gamma_densities, mean, scale, df=4, heavy_share=heavy_share, block=64)

    def chain(key):
        _, info = jax.lax.scan(lambda s, k: kernel.step(k, s), kernel.init(mean), jax.random.split(key, 10))
        kept = info.positions[2:, :, 0]
        return jnp.stack([kept.mean(), (kept**2).mean(), jnp.exp(info.log_weights).mean() * 0.25])

    values = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1000)), float)
    exact = [special.digamma(5), special.polygamma(1, 5) + special.digamma(5) ** 2, special.gamma(5) ** 2]
    assert np.all(np.abs(values.mean(0) - exact) < 4 * values.std(0) / 1000**0.5)


def test_odd_degrees_of_freedom_are_refused():
    with pytest.raises(ValueError, match="even"):
        independence.kernel(log_gamma_densities, jnp.zeros(2), jnp.eye(2), df=5)
