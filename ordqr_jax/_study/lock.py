"""Keeps a second process out of a study's folder."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ordqr_jax._errors import InputError
from ordqr_jax._study.notices import notify

# Only these errors say that someone else holds the lock. Any other says that there are no locks here.
_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so a process that is killed leaves none behind."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the study's results.")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("ab") as file:
        try:
            _lock(file.fileno())
        except OSError as error:
            if error.errno in _HELD:
                raise InputError(
                    f"Another process is running a study in {folder}. "
                    "Wait for it to end, or use another folder."
                ) from None
            notify(
                f"The file system of {folder} cannot lock files ({error.strerror}). "
                "The study goes on without a lock, so run only one at a time there."
            )
        yield
