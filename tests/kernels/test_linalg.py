import subprocess
import sys

import jax
import numpy as np
import pytest

from ordqr_jax.kernels import _linalg

OVERLAPPING_CALLS = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np
from ordqr_jax.kernels._linalg import cholesky, eigh

def repeat(matrices):
    def add(_, total):
        scaled = [k * matrices + 1e-30 * total for k in range(1, 5)]
        return sum(jax.vmap(cholesky)(a).sum() + jax.vmap(eigh)(a)[0].sum() for a in scaled)
    return jax.lax.fori_loop(0, 20, add, 0.0)

assert np.isfinite(jax.jit(repeat)(np.stack([np.eye(100)] * 4)))
"""


@pytest.mark.slow
def test_overlapping_batches_finish():
    subprocess.run([sys.executable, "-c", OVERLAPPING_CALLS], check=True, timeout=120)


@pytest.mark.parametrize("size", [3, 150])
def test_nested_and_partial_batches_match_numpy(size):
    rng = np.random.default_rng(0)
    halves, vector = rng.normal(size=(2, 3, size, size)), rng.normal(size=size)
    matrices = halves @ halves.mT / size + np.eye(size)

    def solve(matrix):
        root = _linalg.cholesky(matrix)
        return _linalg.solve_lower_transposed(root, _linalg.solve_lower(root, vector)), _linalg.eigh(matrix)[
            0
        ]

    with jax.enable_x64(True):
        solutions, values = jax.jit(jax.vmap(jax.vmap(solve)))(matrices)
    np.testing.assert_allclose(solutions, np.linalg.inv(matrices) @ vector, atol=1e-10)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-10)
