"""What a study tells the person who waits for it."""

import sys
from contextlib import suppress


def notify(message: str) -> None:
    """Print to standard error. A closed pipe or a full log must not stop the study."""
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)
