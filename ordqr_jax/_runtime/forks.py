"""A fork copies JAX's state but not its threads, so the child would wait for them for ever."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ordqr_jax._errors import InputError


def _jax_has_started() -> bool:
    if "jax" not in sys.modules:
        return False
    from ordqr_jax._runtime import internals

    return internals.has_started()


def _lost_threads_before_import() -> bool:
    """Whether this is a worker that was forked from a running JAX before this module could watch for it.

    XLA names its threads, and Linux lists them. Any other thread has the name of the process.
    """
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None or not _jax_has_started():
        return False
    with suppress(OSError):
        return len({path.read_text() for path in Path("/proc/self/task").glob("*/comm")}) == 1
    return False


_threads_are_lost = _lost_threads_before_import()
_started_at_fork = False


def _before_fork() -> None:
    global _started_at_fork
    _started_at_fork = _jax_has_started()


def _in_child() -> None:
    global _threads_are_lost
    _threads_are_lost = _started_at_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    """Call this before any use of JAX."""
    if _threads_are_lost:
        raise InputError(
            "This process was forked from one that had already started JAX, so this work would hang. "
            'Start the workers with "spawn": use multiprocessing.get_context("spawn").Pool(...), or give '
            "that context to ProcessPoolExecutor as mp_context."
        )


@contextmanager
def jax_in_float64() -> Iterator[None]:
    """The scope for a direct call of JAX, outside the engine's programs. A forked process is refused."""
    refuse_if_forked()
    import jax

    with jax.enable_x64(True):
        yield
