"""Runs chunks on the workers of dask.distributed. Results come back to the client, which alone writes."""

import itertools
import sys
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from ordqr_jax._errors import InputError
from ordqr_jax._study.chunks import Chunk, Tag, fit_chunk
from ordqr_jax._study.estimators import Estimates

_CONNECT_SECONDS = 10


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


def _fit_on_worker(chunk: Chunk, wanted: str) -> Estimates:
    if (found := version("ordqr-jax")) != wanted:
        raise InputError(
            f"A worker has ordqr-jax {found}, and this machine {wanted}. Install one version on all."
        )
    return fit_chunk(chunk)


def fit_chunks(client: Any, chunks: Iterator[tuple[Tag, Chunk]]) -> Generator[tuple[Tag, Estimates]]:
    """Results as they finish. The scheduler gives a lost worker's chunks to the others."""
    from distributed import KilledWorker, wait

    running: dict[Any, Tag] = {}
    ours = version("ordqr-jax")
    try:
        if not client.nthreads():
            print("Waiting for a worker to join the scheduler.", file=sys.stderr)
        while True:
            # Few enough that memory stays flat, and counted anew, since a cluster may grow.
            room = 2 * sum(client.nthreads().values()) + 2 - len(running)
            for tag, chunk in itertools.islice(chunks, max(room, 0)):
                running[client.submit(_fit_on_worker, chunk, ours, pure=False)] = tag
            if not running:
                return
            with client.as_current():
                done = wait(list(running), return_when="FIRST_COMPLETED").done
            for future in done:
                yield running.pop(future), future.result()
    except (KilledWorker, CancelledError, ImportError, OSError) as error:
        raise InputError(
            f"The cluster could not finish the study ({type(error).__name__}: {error}). Check that the "
            "scheduler is up, and that every machine has ordqr-jax and enough memory. "
            "The same command then resumes."
        ) from None
    finally:
        for future in running:
            future.release()
