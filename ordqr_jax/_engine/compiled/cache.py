"""Compiled programs kept on disk, unless `ORDQR_NO_CACHE` is set. No failure here stops a fit.

Programs are code, so they are only read from a folder, and from files, that no other user can write to.
"""

import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

MAX_BYTES = 256 * 2**20
_DIGEST_BYTES = 32


def folder() -> Path | None:
    """The cache's folder, which is made if need be, or None if there is none to use."""
    if os.environ.get("ORDQR_NO_CACHE", "") not in ("", "0"):
        return None
    try:
        path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ordqr"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
        _warn_once(path)
    except (OSError, RuntimeError):
        pass
    return None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


@cache
def _warn_once(path: Path) -> None:
    print(f"Warning: {path} is not private to you, so it is not used as a cache. Delete it.", file=sys.stderr)


def _digest(key: str, content: bytes) -> bytes:
    # With the key in it, a sound file under the wrong name counts as damaged.
    return hashlib.sha256(key.encode() + content).digest()


def load(key: str) -> bytes | None:
    """What was stored under `key`, or None if it is absent or damaged."""
    if (home := folder()) is None:
        return None
    path = home / f"{key}.program"
    try:
        with path.open("rb") as file:
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if digest != _digest(key, content):
        return None
    # The time of the last use decides what is deleted first.
    with suppress(OSError):
        os.utime(path)
    return content


def store(key: str, content: bytes) -> None:
    """Keep `content` if possible. A reader sees the whole file or none, however many write at once."""
    if (home := folder()) is None:
        return
    with suppress(OSError):
        # With this suffix, what a killed process leaves behind is cleared away like the rest.
        handle, draft = tempfile.mkstemp(dir=home, suffix=".program")
        try:
            with open(handle, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(draft, home / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
        _make_room(home)


def _make_room(home: Path) -> None:
    """Delete the longest unused programs beyond `MAX_BYTES`."""
    files = []
    for path in home.glob("*.program"):
        with suppress(OSError):
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
