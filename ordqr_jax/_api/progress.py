"""A progress bar on standard error, for runs long enough to need one."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 3.0
_LOG_SECONDS = 15.0


@contextmanager
def progress_bar(label: str, enabled: bool = True) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share done. A log file gets plain lines instead of a bar."""
    due = time.monotonic() + _QUIET_SECONDS
    bar: Any = None

    def update(share: float) -> None:
        nonlocal bar, due
        if bar is None:
            if not enabled or share >= 1 or time.monotonic() < due:
                return
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            if not (console.is_terminal or console.is_jupyter):
                due = time.monotonic() + _LOG_SECONDS
                print(f"{label}: {share:.0%}", file=sys.stderr, flush=True)
                return
            bar = Progress(console=console, transient=True)
            bar.add_task(label, total=1.0)
            bar.start()
        bar.update(bar.task_ids[0], completed=share)

    try:
        yield update
    finally:
        if bar is not None:
            bar.stop()
