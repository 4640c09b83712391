"""How many of the machine's cores this process may use."""

import math
import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path

from threadpoolctl import threadpool_limits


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
                groups |= {own := Path(path.lstrip("/")), *own.parents}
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
    return threadpool_limits(1, user_api="blas")
