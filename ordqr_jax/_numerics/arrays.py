"""What lets one formula serve NumPy, which needs no compilation, and JAX, which differentiates it.

Formulas take their library from their arguments with `namespace`. The few operations that the two libraries
do best in different ways are here.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np

# NumPy's or JAX's. A type checker knows no type that covers the operations of both.
Array = Any

# Stands in for infinity, which turns gradients into NaN. Its square is finite in float32.
FAR = 1e15
_PLAIN = (np.ndarray, np.generic, float, int)


def namespace(*values: Any) -> Any:
    """`numpy`, unless one of the values is a JAX array."""
    for value in values:
        if not isinstance(value, _PLAIN):
            import jax.numpy as jnp

            return jnp
    return np


def larger(a: Any, b: Any) -> Any:
    """The maximum. At a tie its derivative is that of `a`, where JAX's own would take half of each."""
    xp = namespace(a, b)
    return np.maximum(a, b) if xp is np else xp.where(a < b, b, a)


def smaller(a: Any, b: Any) -> Any:
    """The minimum, with the derivative of `a` at a tie."""
    xp = namespace(a, b)
    return np.minimum(a, b) if xp is np else xp.where(a > b, b, a)


def choose(condition: Any, a: Any, b: Any) -> Any:
    """`where` for finite values. NumPy's own branches on each element, and guesses wrong half the time."""
    xp = namespace(condition, a, b)
    return condition * a + ~condition * b if xp is np else xp.where(condition, a, b)


def finite(edge: Any) -> Any:
    """`edge`, with `FAR` in place of infinity."""
    return np.clip(edge, -FAR, FAR) if namespace(edge) is np else smaller(larger(edge, -FAR), FAR)


def matmul(a: Any, b: Any) -> Any:
    """`a @ b` at full precision: by default, GPUs round float32 products to TF32."""
    xp = namespace(a, b)
    return a @ b if xp is np else xp.matmul(a, b, precision="highest")


def apply(matrix: Any, vectors: Any) -> Any:
    """`matrix` times each vector along the last axis.

    A stack of matrices, one for each problem, has the shape (problems, 1, rows, columns) and goes with
    vectors of shape (problems, points, columns). The points stay adjacent in memory, as NumPy's loops need.
    """
    if vectors.ndim == 1:
        return matrix @ vectors
    return ((matrix[:, 0] if matrix.ndim == 4 else matrix) @ vectors.mT).mT


def join(*parts: Any) -> Any:
    """The parts side by side along the last axis, with their other axes broadcast."""
    xp = namespace(*parts)
    leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    if xp is not np or not leading:
        return xp.concatenate([xp.broadcast_to(part, (*leading, part.shape[-1])) for part in parts], axis=-1)
    ends = np.cumsum([part.shape[-1] for part in parts])
    # As in `apply`, the last axis is not the innermost in memory.
    joined = np.empty((*leading[:-1], ends[-1], leading[-1]), np.result_type(*parts)).mT
    for part, end in zip(parts, ends, strict=True):
        joined[..., end - part.shape[-1] : end] = part
    return joined


def block_diagonal(blocks: list[Any]) -> Any:
    """One stack of matrices from several stacks, any of which may have length 1."""
    ends = np.cumsum([block.shape[-1] for block in blocks])
    joined = np.zeros((max(map(len, blocks)), ends[-1], ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        own = slice(end - block.shape[-1], end)
        joined[:, own, own] = block
    return joined


def log_sum_exp(values: np.ndarray) -> float:
    """SciPy's takes several times as long on one short vector, and longer still to import."""
    return float(np.log(np.exp(values - (top := values.max())).sum()) + top)


def running_total(values: Any) -> Any:
    """The cumulative sum along a short last axis, which NumPy's own takes one point at a time."""
    xp = namespace(values)
    if xp is not np:
        return xp.cumsum(values, axis=-1)
    totals = values.copy(order="K")
    for j in range(1, values.shape[-1]):
        totals[..., j] += totals[..., j - 1]
    return totals


def with_derivative(rule: Callable[..., Any], **options: Any) -> Callable:
    """Gives a function JAX's `custom_jvp` rule, when it is first called with a JAX array."""

    def decorate(function: Callable) -> Callable:
        @cache
        def traced() -> Callable:
            import jax

            wrapped = jax.custom_jvp(function, nondiff_argnums=options.get("nondiff_argnums", ()))
            wrapped.defjvp(rule, symbolic_zeros=options.get("symbolic_zeros", False))
            return wrapped

        @wraps(function)
        def either(*arguments: Any) -> Any:
            arrays = arguments[len(options.get("nondiff_argnums", ())) :]
            return (function if namespace(*arrays) is np else traced())(*arguments)

        return either

    return decorate


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """`jax.tree.map` for nested tuples of arrays, without importing JAX."""
    if not isinstance(tree, tuple):
        return None if tree is None else function(tree)
    return _rebuilt(tree, [map_leaves(function, part) for part in tree])


def _rebuilt(like: tuple, parts: list[Any]) -> tuple:
    return tuple.__new__(type(like), parts)


def select(batch: Any, index: Any) -> Any:
    """One item of a batch whose leaves have a first axis of length 1 where it is shared."""
    return map_leaves(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[index], batch)


def subset(batch: Any, index: np.ndarray) -> Any:
    """Some items of such a batch, as a batch."""
    return map_leaves(lambda leaf: leaf if len(leaf) == 1 else leaf[index], batch)


def put(batch: Any, index: np.ndarray, items: Any) -> Any:
    """The batch, none of whose leaves is shared, with some of its items replaced."""
    if isinstance(batch, tuple):
        return _rebuilt(batch, [put(old, index, new) for old, new in zip(batch, items, strict=True)])
    if batch is not None:
        batch = batch.copy(order="K")
        batch[index] = items
    return batch


def stacked(each: list[Any]) -> Any:
    """A batch, from nested tuples of arrays that have no batch axis."""
    if not isinstance(each[0], tuple):
        return np.stack(each)
    parts = [stacked(list(own)) for own in zip(*each, strict=True)]
    return getattr(each[0], "_make", tuple)(parts)


def concatenated(batches: list[Any]) -> Any:
    """One batch from several, none of whose leaves is shared."""
    if isinstance(batches[0], tuple):
        return _rebuilt(batches[0], [concatenated(list(parts)) for parts in zip(*batches, strict=True)])
    return None if batches[0] is None else np.concatenate(batches)


def for_points(batch: Any) -> Any:
    """Such a batch with a second axis, so that it broadcasts against arrays of (problems, points, ...)."""
    return map_leaves(lambda leaf: leaf[:, None], batch)
