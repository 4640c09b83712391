"""A progress line on standard error, for runs long enough to need one."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ordqr_jax._engine.compiled import notices

_QUIET_SECONDS = 3.0
_QUIET_COMPILING_SECONDS = 1.0
_LOG_SECONDS = 15.0


@contextmanager
def progress_bar(label: str, enabled: bool = True) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share done. A log file gets plain lines instead of a bar.

    The line also says when the wait is for compilation.
    """
    if not enabled:
        yield lambda share: None
        return
    line = _Line(label)
    try:
        with notices.listening(line.compiling):
            yield line.update
    finally:
        line.close()


class _Line:
    def __init__(self, label: str) -> None:
        self.label, self.share, self.due = label, 0.0, time.monotonic() + _QUIET_SECONDS
        self.bar: Any = None
        self.lock, self.closed = threading.Lock(), False
        # The threads that wait for the compiler, since when, and for how long they did before.
        self.waiting, self.since, self.waited = 0, 0.0, 0.0
        self.timer: threading.Timer | None = None
        self.logged_compiling = False

    def update(self, share: float) -> None:
        with self.lock:
            self.share = share
            if self.bar is None and (share >= 1 or time.monotonic() < self.due):
                return
            if self._has_bar():
                self.bar.update(self.bar.task_ids[0], completed=share)
            else:
                self.due = time.monotonic() + _LOG_SECONDS
                self._log(f"{share:.0%}")

    def compiling(self, begins: bool) -> None:
        with self.lock:
            self.waiting += 1 if begins else -1
            if begins and self.waiting == 1:
                # The compiling thread is busy, so another has to speak for it.
                self.since = time.monotonic()
                self.timer = threading.Timer(_QUIET_COMPILING_SECONDS - self.waited, self._announce)
                self.timer.daemon = True
                self.timer.start()
            elif not self.waiting and self.timer:
                self.timer.cancel()
                self.waited += time.monotonic() - self.since
                if self.bar is not None:
                    self.bar.update(self.bar.task_ids[0], description=self.label)

    def close(self) -> None:
        with self.lock:
            self.closed = True
            if self.bar is not None:
                self.bar.stop()

    def _announce(self) -> None:
        with self.lock:
            if self.closed or not self.waiting:
                return
            if self._has_bar():
                self.bar.update(self.bar.task_ids[0], description=f"{self.label}: compiling")
            elif not self.logged_compiling:
                self.logged_compiling = True
                self._log("compiling for this model and size of data")

    def _has_bar(self) -> bool:
        """Start the bar, if standard error can show one."""
        if self.bar is None:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            if console.is_terminal or console.is_jupyter:
                self.bar = Progress(console=console, transient=True)
                self.bar.add_task(self.label, total=1.0, completed=self.share)
                self.bar.start()
        return self.bar is not None

    def _log(self, text: str) -> None:
        # A closed pipe must not stop the work.
        with suppress(OSError):
            print(f"{self.label}: {text}", file=sys.stderr, flush=True)
