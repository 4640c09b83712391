"""The devices of this process, and the threads that feed them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ordqr_jax._engine.compiled.plan import Device
from ordqr_jax._numerics.cores import n_cores
from ordqr_jax._runtime.forks import refuse_if_forked

# On a CPU, passing this much with every call is quicker than placing it once.
_SMALL_BYTES = 2**20

Result = TypeVar("Result")


def local_devices() -> list[Any]:
    refuse_if_forked()
    return jax.local_devices()


def on_cpu() -> bool:
    return local_devices()[0].platform == "cpu"


def n_threads() -> int:
    return max(n_cores() if on_cpu() else 1, len(local_devices()))


def describe() -> Device:
    devices = local_devices()
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
    return Device(devices[0].platform, len(devices), n_threads(), None if on_cpu() else min(limits) or None)


def replicate(tree: Any) -> Any:
    """Put `tree` on every device, once, for the calls that follow."""
    if on_cpu() and sum(leaf.nbytes for leaf in jax.tree.leaves(tree)) < _SMALL_BYTES:
        return tree
    with jax.enable_x64(True):
        everywhere = NamedSharding(Mesh(np.array(local_devices()), ("devices",)), PartitionSpec())
        return jax.device_put(tree, everywhere)


def place(tree: Any, device: Any) -> Any:
    """`tree` on one device. What was replicated is not copied again."""
    if on_cpu() and len(local_devices()) == 1:
        return tree

    def own_copy(leaf: Any) -> Any:
        shards = leaf.addressable_shards if isinstance(leaf, jax.Array) else ()
        return next((shard.data for shard in shards if shard.device == device), leaf)

    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(own_copy, tree), device)


@cache
def pool(purpose: str, threads: int | None = None) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads or max(n_cores(), n_threads()), f"ordqr-{purpose}")


def each_chunk(work: Callable[[int], Result], count: int) -> list[Result]:
    """`work(i)` for each chunk i, which belongs to device i modulo their number.

    Each of several devices has a thread of its own, so none waits for another. One CPU has one for each core.
    """
    if count == 1:
        return [work(0)]
    n_devices = len(local_devices())
    pools = [pool(f"device-{i}", max(1, n_threads() // n_devices)) for i in range(n_devices)]
    futures = [pools[i % n_devices].submit(work, i) for i in range(count)]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
