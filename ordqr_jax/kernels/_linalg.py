"""Factorisations that are safe under `vmap`. They are not for differentiating.

On the CPU, jaxlib hands a large batch of matrices to its thread pool and waits, from a thread of that same
pool. Once as many such calls overlap as there are cores, none can finish. So a batch that is large enough
to be handed over is worked through one matrix at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

# Half of the operation count at which jaxlib starts to use the pool.
_INLINE_WORK = 100_000


def _guarded(function: Callable[..., Any], work: Callable[[int], float]) -> Callable[..., Any]:
    """`function` of a square matrix and any other arrays, with equal batch axes. `work` counts for one."""

    @custom_vmap
    def guarded(*arrays: Array) -> Any:
        *batch, _, size = arrays[0].shape
        if math.prod(batch) <= 1 or math.prod(batch) * work(size) < _INLINE_WORK:
            return function(*arrays)

        def in_turn(*arrays: Array) -> Any:
            flat = [array.reshape(-1, *array.shape[len(batch) :]) for array in arrays]
            results = jax.lax.map(lambda each: function(*each), flat)
            return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

        return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=function)

    @guarded.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacks = (
            a if has else jnp.broadcast_to(a, (size, *a.shape))
            for a, has in zip(arrays, batched, strict=True)
        )
        results = guarded(*stacks)
        return results, jax.tree.map(lambda _: True, results)

    return guarded


def _solver(transpose: bool) -> Callable[[Array, Array], Array]:
    # Outside a function of its own, this call can lose its settings when jax 0.12 lowers a loop.
    @jax.jit
    def solve(root: Array, vector: Array) -> Array:
        options = {"left_side": True, "lower": True, "transpose_a": transpose}
        return jax.lax.linalg.triangular_solve(root, vector[..., None], **options)[..., 0]

    return _guarded(solve, lambda size: size**2)


cholesky = _guarded(jnp.linalg.cholesky, lambda size: size**3 / 3)
eigh = _guarded(lambda matrix: tuple(jnp.linalg.eigh(matrix)), lambda size: 10 * size**3)
# For a lower triangular `root` and a vector: `root ** -1 @ vector`, and `root.T ** -1 @ vector`.
solve_lower, solve_lower_transposed = _solver(False), _solver(True)


def inverse(matrix: Array) -> Array:
    """The inverse of a small positive definite matrix. It compiles faster than one by pivoting."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), identity)
