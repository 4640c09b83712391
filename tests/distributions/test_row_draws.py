"""The float32 shortcuts of a Gibbs sweep, against JAX's cipher and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from ordqr_jax.distributions._gig_transform import half_squared_normal
from ordqr_jax.distributions._logarithm import log_one_less
from ordqr_jax.distributions._row_uniforms import four_uniforms, threefry

ROWS = 200_000


def test_the_cipher_is_the_one_that_jax_has():
    key, first, second = np.random.default_rng(0).integers(2**32, size=(3, 2), dtype=np.uint32)
    ours = np.concatenate(jax.jit(threefry)(key, first, second))
    np.testing.assert_array_equal(ours, threefry_2x32(jnp.asarray(key), np.r_[first, second]))


def test_a_rows_four_draws_fill_their_cube_evenly_and_never_touch_its_faces():
    draws = np.array(jax.jit(four_uniforms)(jax.random.key(0), np.zeros(ROWS, "float32")))
    assert draws.min() > 0 and draws.max() < 1
    counts = np.histogramdd(draws.T, bins=8, range=[(0, 1)] * 4)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4
    squares = 2 * np.asarray(jax.jit(half_squared_normal)(draws[1], draws[3]))
    assert stats.kstest(squares, stats.chi2(1).cdf).pvalue > 1e-4


def test_the_polynomials_keep_float32s_relative_precision():
    x = np.r_[np.geomspace(1e-30, 0.5, 2000), 1 - np.geomspace(6e-8, 0.75, 2000)].astype("float32")
    exact, eps = np.log1p(-x.astype(float)), np.finfo("float32").eps
    np.testing.assert_allclose(jax.jit(log_one_less)(x), exact, rtol=4 * eps)
    angle = np.maximum(x, 1e-6)
    expected = np.log(2) * np.sin(np.pi / 2 * angle.astype(float)) ** 2
    np.testing.assert_allclose(jax.jit(half_squared_normal)(np.float32(0.5), angle), expected, rtol=8 * eps)
