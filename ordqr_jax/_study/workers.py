"""Other processes that fit chunks in NumPy. Threads would spend their time waiting for Python's lock.

`multiprocessing` would either fork, which JAX does not survive, or run the user's script again. A worker here
is a plain child that answers pickles until its input closes, so it also ends if this process is killed.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from ordqr_jax._numerics.cores import one_blas_thread, one_core

_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from ordqr_jax._study.workers import serve; serve()"


class Workers:
    """Calls a function for up to `count` threads at once: here for one, and in a worker for each other."""

    def __init__(self, count: int) -> None:
        self._children: list[subprocess.Popen] = []
        # None stands for this process, which can begin while the workers are still starting.
        self._idle: SimpleQueue[subprocess.Popen | None] = SimpleQueue()
        self._idle.put(None)
        self._count, self._calls, self._lock = count, 0, threading.Lock()

    def call(self, function: Callable, argument: Any, *here_only: Any) -> Any:
        """`function(argument)`. In this process it also gets `here_only`, which need not be picklable."""
        with self._lock:
            self._calls += 1
            if 1 < self._calls <= self._count:
                self._start()
        while child := self._idle.get():
            # After any failure the call is made again, and in the end here, where its error is raised.
            with suppress(Exception):
                result = _ask(child, (function, argument))
                self._idle.put(child)
                return result
            child.kill()
        try:
            with one_core():
                return function(argument, *here_only)
        finally:
            self._idle.put(None)

    def _start(self) -> None:
        def wait_until_ready(child: subprocess.Popen) -> None:
            with suppress(Exception):
                _ask(child, (int, 0))
                self._idle.put(child)

        # Its own session keeps Ctrl-C from it. What goes wrong there is reported from here instead.
        streams: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with suppress(OSError):
            child = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, *sys.path], start_new_session=True, **streams
            )
            self._children.append(child)
            threading.Thread(target=wait_until_ready, args=(child,), daemon=True).start()

    def close(self) -> None:
        with self._lock:
            self._count = 0
        for child in self._children:
            with suppress(OSError), child:
                child.kill()


def _ask(child: Any, request: tuple[Callable, Any]) -> Any:
    pickle.dump(request, child.stdin)
    child.stdin.flush()
    return pickle.load(child.stdout)


def serve() -> None:
    # Anything that a library prints would spoil the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with suppress(EOFError), one_core():
        while True:
            function, argument = pickle.load(sys.stdin.buffer)
            with one_blas_thread():
                pickle.dump(function(argument), answers)
            answers.flush()
