"""Runs one function over many lanes, as one compiled program, on every core and device.

A lane is one call of the function: a problem, or one chain on a problem. `width` lanes run in step under
`vmap`, several such groups make a chunk, and threads hand the chunks to the local devices in turn. Lanes
never communicate, so each device has its own executable; philox keys also fail to compile under `shard_map`.
"""

import math
import os
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from jaxtyping import Int

from ordqr_jax._engine.compiled import cache
from ordqr_jax._engine.cores import n_cores
from ordqr_jax._engine.result import Timings

# Our threads already fill the cores. XLA splitting each operation among them as well halves the speed.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}
# A chunk's work, in seconds: far above the cost of a call, and short enough for Ctrl-C.
_CHUNK_SECONDS = 0.02
# On a CPU, passing this much with every call is quicker than placing it once.
_SMALL_BYTES = 2**20


@dataclass(frozen=True)
class Plan:
    """The shape of a chunk."""

    width: int
    groups: int


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def n_threads() -> int:
    return max(n_cores() if on_cpu() else 1, jax.local_device_count())


def plan(lanes: int, seconds: float, lane_bytes: float, budget: float, cpu_width: int = 1) -> Plan:
    """Cut `lanes`, each taking about `seconds` and `lane_bytes` of working memory, to fit `budget` bytes."""
    workers = n_threads()
    affordable = max(1, int(budget / workers / lane_bytes))
    if not on_cpu():
        return Plan(min(affordable, math.ceil(lanes / workers)), 1)
    width = min(cpu_width, affordable)
    each = math.ceil(lanes / width / workers)
    rounds = math.ceil(each / max(1, int(_CHUNK_SECONDS / seconds / width)))
    return Plan(width, math.ceil(each / rounds))


def replicate(tree: Any) -> Any:
    """Put `tree` on every device, once, for the calls that follow."""
    if on_cpu() and sum(leaf.nbytes for leaf in jax.tree.leaves(tree)) < _SMALL_BYTES:
        return tree
    with jax.enable_x64(True):
        everywhere = NamedSharding(Mesh(np.array(jax.local_devices()), ("devices",)), PartitionSpec())
        return jax.device_put(tree, everywhere)


def select(batch: Any, index: Any) -> Any:
    """One item of a batch whose leaves have a first axis of length 1 where it is shared."""
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[index], batch)


def chunk_function(function: Callable[..., Any], static: tuple[Hashable, ...], shape: Plan) -> Callable:
    """`function(*static, item, lane, common)` over a chunk."""

    def chunk(items: Any, index: Any, lanes: Any, common: Any) -> Any:
        def one(arguments: tuple[Any, Any]) -> Any:
            return function(*static, select(items, arguments[0]), arguments[1], common)

        if shape.width == 1:
            return jax.lax.map(one, (index, lanes))
        grouped = jax.tree.map(lambda a: a.reshape(shape.groups, shape.width, *a.shape[1:]), (index, lanes))
        return jax.tree.map(
            lambda a: a.reshape(len(index), *a.shape[2:]), jax.lax.map(jax.vmap(one), grouped)
        )

    return chunk


@lru_cache
def _pool(purpose: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_threads(), f"ordqr-{purpose}")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@lru_cache(maxsize=64)
def _program(
    function: Callable, static: tuple, shape: Plan, structure: Any, leaves: tuple
) -> tuple[list[Future], Any]:
    """Each device's executable, which compiles in the background, and the shapes of the results."""
    chunk = chunk_function(function, static, shape)
    executables: list[Future] = []
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    name = function.__module__, function.__qualname__
    for device in jax.local_devices():
        path = cache.path_for(name, static, shape, structure, leaves, device)
        if stored := cache.load(path, device):
            executables.append(Future())
            executables[-1].set_result(stored)
            results = stored.out_info
        else:
            with jax.default_device(device):
                lowered = jax.jit(chunk).lower(*arguments)
            executables.append(_pool("compile").submit(_compile, lowered, path))
            results = lowered.out_info
    return executables, results


def _compile(lowered: Lowered, path: Path | None) -> Compiled:
    options: Any = _CPU_OPTIONS if on_cpu() else None
    compiled = lowered.compile(options)
    cache.store(path, compiled)
    return compiled


def _copy_on(device: Any, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        leaf = next((shard.data for shard in leaf.addressable_shards if shard.device == device), leaf)
    return jax.device_put(leaf, device)


class _Call:
    """`function(*static, items[index[i]], lanes[i], common)` for each i, cut into chunks of one shape."""

    def __init__(
        self,
        function: Callable,
        static: tuple,
        items: Any,
        index: np.ndarray,
        lanes: Any,
        common: Any,
        shape: Plan,
    ) -> None:
        self.items, self.index, self.lanes, self.common = items, index, lanes, common
        self.size = shape.width * shape.groups
        with jax.enable_x64(True):
            leaves, structure = jax.tree.flatten(self.arguments(0))
            signature = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            self.executables, self.results = _program(function, static, shape, structure, signature)

    def arguments(self, start: int) -> tuple:
        # The last chunk repeats its last lane.
        chosen = np.minimum(np.arange(start, start + self.size), len(self.index) - 1)
        return (
            self.items,
            self.index[chosen],
            jax.tree.map(lambda leaf: leaf[chosen], self.lanes),
            self.common,
        )

    def chunk(self, start: int) -> Any:
        device = start // self.size % len(self.executables)
        with jax.enable_x64(True):
            arguments = self.arguments(start)
            if len(self.executables) > 1:
                arguments = jax.tree.map(partial(_copy_on, jax.local_devices()[device]), arguments)
            result = self.executables[device].result()(*arguments)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(self.index) - start], result)


def compile_ahead(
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
    """Start compiling for `map_lanes`. Gives zeros shaped like its results, or None if it had begun."""
    began, known = time.perf_counter(), _program.cache_info().misses
    call = _Call(function, static, items, index, lanes, common, shape)
    if _program.cache_info().misses == known:
        return None
    if timings is not None:
        timings.compile += time.perf_counter() - began
    return jax.tree.map(lambda leaf: np.zeros((len(index), *leaf.shape[1:]), leaf.dtype), call.results)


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
    began, known = time.perf_counter(), _program.cache_info().misses
    call = _Call(function, static, items, index, lanes, common, shape)
    if _program.cache_info().misses > known or not all(future.done() for future in call.executables):
        wait(call.executables)
        if timings is not None:
            timings.compile += time.perf_counter() - began
    if len(index) <= call.size:
        return call.chunk(0)
    chunks = _pool("run").map(call.chunk, range(0, len(index), call.size))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
