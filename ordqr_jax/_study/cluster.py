"""Runs chunks on the workers of dask.distributed. Results come back to the client, which alone writes."""

import ctypes
import itertools
import os
import queue
import time
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from ordqr_jax._errors import InputError
from ordqr_jax._study.chunks import Chunk, Tag, fit_chunk
from ordqr_jax._study.estimators import Estimates
from ordqr_jax._study.notices import notify

_CONNECT_SECONDS = 10
# How often a cluster that returns nothing is looked at.
_LOOK_SECONDS = 2.0
# How long a study bears with workers that are all paused, or all gone.
_PAUSED_SECONDS = 30.0
_GONE_SECONDS = 300.0
_REMINDER_SECONDS = 300.0
# The codes of M_TRIM_THRESHOLD and M_MMAP_THRESHOLD in glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The client itself, or one that is open meanwhile to the scheduler at that address."""
    if client is None or hasattr(client, "nthreads"):
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(
            f"The scheduler cannot be {client!r:.60}. "
            "Give a distributed.Client, or an address such as tcp://HOST:8786."
        )
    if find_spec("distributed") is None:
        raise InputError("A scheduler needs dask.distributed. Install ordqr-jax[dask].")
    from distributed import Client

    try:
        opened = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"There is no scheduler at {client!r} ({error}). "
            "Start one with `dask scheduler`, and give its address."
        ) from None
    with opened:
        yield opened


@cache
def keep_freed_memory() -> None:
    """Undo Dask's default MALLOC_TRIM_THRESHOLD_, under which every large array is fresh from the system.

    The thresholds become the highest that glibc reaches by itself. A value that the user chose is left alone.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        # Other systems ignore the variable, and have no mallopt.
        with suppress(OSError, AttributeError, TypeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 2**25)
            mallopt(_TRIM_THRESHOLD, 2**26)


def _fit_on_worker(chunk: Chunk, wanted: str) -> Estimates:
    if (found := version("ordqr-jax")) != wanted:
        raise InputError(
            f"A worker has ordqr-jax {found}, and this machine {wanted}. Install one version on all."
        )
    keep_freed_memory()
    return fit_chunk(chunk)


class Watch:
    """Tells a cluster that is slow from one that cannot go on, by what the scheduler says of its workers."""

    def __init__(self) -> None:
        self._state, self._since, self._had_workers = "working", 0.0, False

    def worked(self) -> None:
        self._state, self._had_workers = "working", True

    def look(self, workers: list[dict[str, Any]], now: float) -> None:
        if not all(map(_is_stuck, workers)):
            self.worked()
            return
        self._had_workers |= bool(workers)
        state = "paused" if workers else "gone" if self._had_workers else "awaited"
        # The first workers may sit in a batch queue for hours, so that wait has reminders and no end.
        if state != self._state or (state == "awaited" and now - self._since > _REMINDER_SECONDS):
            self._state, self._since = state, now
            if not workers:
                notify("Waiting for a worker to join the scheduler.")
        if state == "paused" and now - self._since > _PAUSED_SECONDS:
            limit = max(worker["memory_limit"] or 0 for worker in workers)
            raise InputError(
                "The cluster cannot go on: every worker has paused near its memory limit of "
                f"{limit / 1e9:.2g} GB. By default Dask gives a worker of one thread only one core's share "
                "of the memory. Start the workers with a higher --memory-limit, such as 4GB. "
                "Finished chunks are kept, and the same command resumes."
            )
        if state == "gone" and now - self._since > _GONE_SECONDS:
            raise InputError(
                f"The cluster cannot go on: its workers have been gone for {_GONE_SECONDS / 60:g} minutes. "
                "Start new ones. Finished chunks are kept, and the same command resumes."
            )


def _is_stuck(worker: dict[str, Any]) -> bool:
    """A paused worker starts no task, but it does finish one that it has begun."""
    return worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")


def fit_chunks(client: Any, chunks: Iterator[tuple[Tag, Chunk]]) -> Generator[tuple[Tag, Estimates]]:
    """Results as they finish. The scheduler gives a lost worker's chunks to the others."""
    from distributed import KilledWorker

    running: dict[Any, Tag] = {}
    finished: queue.SimpleQueue = queue.SimpleQueue()
    ours, watch = version("ordqr-jax"), Watch()
    try:
        while True:
            # Only a few chunks wait at a time, so that memory stays flat. The cluster may have grown.
            room = 2 * sum(client.nthreads().values()) + 2 - len(running)
            for tag, chunk in itertools.islice(chunks, max(room, 0)):
                future = client.submit(_fit_on_worker, chunk, ours, pure=False)
                running[future] = tag
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=_LOOK_SECONDS)
            except queue.Empty:
                watch.look(list(client.scheduler_info(n_workers=-1)["workers"].values()), time.monotonic())
            else:
                watch.worked()
                yield running.pop(future), future.result()
    except (KilledWorker, CancelledError, ImportError, OSError) as error:
        raise InputError(
            f"The cluster could not finish the study ({type(error).__name__}: {error}). Check that the "
            "scheduler is up, and that every machine has ordqr-jax and enough memory. "
            "Finished chunks are kept, and the same command resumes."
        ) from None
    finally:
        for future in running:
            future.release()
