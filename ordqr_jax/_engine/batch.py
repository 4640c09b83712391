"""Runs one function over many lanes, as one compiled program, on every core and device.

A lane is one call of the function: a problem, or one chain on a problem. `width` lanes run in step under
`vmap`, several such groups make a chunk, and chunks go to threads. With several devices, each chunk is
sharded over them all.
"""

import math
import os
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

# Our threads already fill the cores, and XLA splitting each small operation among them halves the speed.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}
# A chunk's work, in seconds: far above the cost of a call, and short enough for Ctrl-C.
_CHUNK_SECONDS = 0.05


@dataclass
class Timings:
    """Seconds spent compiling, and running what was compiled."""

    compile: float = 0.0
    sample: float = 0.0


@dataclass(frozen=True)
class Plan:
    """The shape of a chunk on one device."""

    width: int
    groups: int


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def n_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores // jax.local_device_count()) if on_cpu() else 1


def plan(lanes: int, seconds: float, lane_bytes: float, budget: float, cpu_width: int = 1) -> Plan:
    """Cut `lanes`, each taking about `seconds` and `lane_bytes` of working memory, to fit `budget` bytes."""
    workers = n_threads() * jax.local_device_count()
    affordable = max(1, int(budget / workers / lane_bytes))
    if not on_cpu():
        return Plan(min(affordable, math.ceil(lanes / workers)), 1)
    width = min(cpu_width, affordable)
    each = math.ceil(lanes / width / workers)
    rounds = math.ceil(each / max(1, int(_CHUNK_SECONDS / seconds / width)))
    return Plan(width, math.ceil(each / rounds))


@cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("lanes",))


def replicate(tree: Any) -> Any:
    """Put `tree` on every device, once, for the calls that follow."""
    with jax.enable_x64(True):
        return jax.device_put(tree, NamedSharding(_mesh(), PartitionSpec()))


def select(batch: Any, index: Any) -> Any:
    """One item of a batch whose leaves have a first axis of length 1 where it is shared."""
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[index], batch)


def chunk_function(function: Callable[..., Any], static: tuple[Hashable, ...], shape: Plan) -> Callable:
    """`function(*static, item, lane, common)` over one device's share of a chunk."""

    def chunk(items: Any, index: Any, lanes: Any, common: Any) -> Any:
        def one(arguments: tuple[Any, Any]) -> Any:
            return function(*static, select(items, arguments[0]), arguments[1], common)

        return jax.lax.map(one, (index, lanes), batch_size=shape.width if shape.width > 1 else None)

    return chunk


@lru_cache(maxsize=64)
def _compile(function: Callable, static: tuple, shape: Plan, structure: Any, leaves: tuple) -> Any:
    chunk = chunk_function(function, static, shape)
    split, whole = PartitionSpec("lanes"), PartitionSpec()
    specs = (whole, split, split, whole)
    if _mesh().size > 1:
        chunk = jax.shard_map(chunk, mesh=_mesh(), in_specs=specs, out_specs=split, check_vma=False)
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    lowered = jax.jit(chunk, in_shardings=[NamedSharding(_mesh(), spec) for spec in specs]).lower(*arguments)
    return lowered.compile(_CPU_OPTIONS if on_cpu() else None)  # type: ignore[arg-type]


def map_lanes(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    items: Any,
    index: Int[np.ndarray, " lanes"],
    lanes: Any = None,
    common: Any = None,
    *,
    shape: Plan,
    timings: Timings | None = None,
) -> Any:
    """`function(*static, items[index[i]], lanes[i], common)` for each i, stacked in NumPy arrays.

    It runs in float64 mode, and compiles once for each function, `static`, plan and set of shapes.
    """
    size = shape.width * shape.groups * _mesh().size

    def arguments(start: int) -> tuple:
        # The last chunk repeats its last lane, so that every chunk has one shape.
        chosen = np.minimum(np.arange(start, start + size), len(index) - 1)
        return items, index[chosen], jax.tree.map(lambda leaf: leaf[chosen], lanes), common

    def call(start: int) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(
                lambda leaf: np.asarray(leaf)[: len(index) - start], program(*arguments(start))
            )

    began = time.perf_counter()
    with jax.enable_x64(True):
        leaves, structure = jax.tree.flatten(arguments(0))
        program = _compile(function, static, shape, structure, tuple((x.shape, x.dtype) for x in leaves))
    compiled = time.perf_counter()
    starts = range(0, len(index), size)
    if len(starts) == 1:
        result = call(0)
    else:
        with ThreadPoolExecutor(n_threads()) as pool:
            result = jax.tree.map(lambda *parts: np.concatenate(parts), *pool.map(call, starts))
    if timings is not None:
        timings.compile += compiled - began
        timings.sample += time.perf_counter() - compiled
    return result
