"""The cores that this process may use, and NumPy work spread over them."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

_worker = threading.local()


def n_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, quota() or cores)


@cache
def quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int | None:
    """The cores' worth of time that a container or a job allows, which the affinity mask does not show.

    The tightest quota of the process's control group and its ancestors binds.
    """
    groups, quotas = {Path()}, []
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        # Version 2 has both numbers in one file, and "max" for no limit. Version 1 has two files, and -1.
        first = root / "cpu" / group
        for files in ([root / group / "cpu.max"], [first / "cpu.cfs_quota_us", first / "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):
                allowed, period = map(int, " ".join(file.read_text() for file in files).split())
                quotas += [math.ceil(allowed / period)] if allowed > 0 else []
    return min(quotas, default=None)


def one_blas_thread() -> AbstractContextManager:
    """For the NumPy work around a run. BLAS's idle threads would spin on the cores that ours need."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> Any:
    """Finding the loaded libraries takes milliseconds, and only an import can add one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_cores(), "ordqr-host", lambda: setattr(_worker, "is_busy", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@cache
def _keep_freed_memory() -> None:
    """glibc returns freed memory to the system, so each of NumPy's temporaries faults its pages in anew.

    That can make the likelihood ten times as slow. Once a large block has been freed, glibc keeps blocks up
    to that size instead (M_MMAP_THRESHOLD in mallopt(3)). This one is never touched, so it costs nothing.
    """
    np.empty(30 * 2**20, np.uint8)


@contextmanager
def one_core() -> Iterator[None]:
    """Within this, `on_cores` is a plain loop in this thread, since others have the other cores."""
    was_busy, _worker.is_busy = getattr(_worker, "is_busy", False), True
    try:
        yield
    finally:
        _worker.is_busy = was_busy


def on_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item, on every core. Within such a call they are taken, so it is a plain loop."""
    _keep_freed_memory()
    if len(items) < 2 or n_cores() == 1 or getattr(_worker, "is_busy", False):
        return [function(item) for item in items]
    return list(_pool().map(function, items))
