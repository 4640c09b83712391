"""Compiled programs kept on disk. The command turns this on; the library never does.

JAX's own cache finds a program by its traced form, and tracing is a third of a short run. Here a program is
found by what decides that form: the source, the libraries, the machine, and the arguments' shapes.
"""

import hashlib
import os
import pickle
import platform
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

MAX_BYTES = 256 * 2**20
_TRACED_LIBRARIES = ("jax", "jaxlib", "blackjax", "optax", "numpy", "scipy")
_DIGEST_BYTES = 32

_folder: Path | None = None


def enable() -> None:
    """Keep programs in a folder that only this user can write to, since they are code."""
    global _folder
    _folder = None
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ordqr"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        print(
            f"Warning: {folder} is not private to you, so it is not used as a cache. Delete it.",
            file=sys.stderr,
        )
        return
    _folder = folder


def path_for(*description: Any) -> Path | None:
    """Where the program that the `repr` of these describes is kept, or None if the cache is off."""
    if _folder is None:
        return None
    return _folder / f"{hashlib.sha256(repr((_environment(), description)).encode()).hexdigest()}.program"


@cache
def _environment() -> tuple:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    # A home folder can be shared by machines with different instruction sets.
    processor = platform.node()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), processor)
    return (
        source.hexdigest(),
        sys.version,
        [version(name) for name in _TRACED_LIBRARIES],
        sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_"))),
        (platform.machine(), processor, jax.devices()[0].device_kind),
    )


def load(path: Path | None, device: Any) -> Compiled | None:
    """The program, or None if it is absent or damaged."""
    from jax.experimental.serialize_executable import deserialize_and_load

    if path is None:
        return None
    # Whatever goes wrong, compiling again is the remedy.
    with suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            _bind_lapack()
            path.touch()
            program, inputs, outputs = pickle.loads(stored[_DIGEST_BYTES:])
            return deserialize_and_load(program, inputs, outputs, execution_devices=[device])
    return None


@cache
def _bind_lapack() -> None:
    """jaxlib looks up LAPACK's routines when it first lowers a call to one. A loaded program skips that."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def store(path: Path | None, program: Compiled) -> None:
    """Keep the program if possible, and delete the longest unused ones beyond `MAX_BYTES`."""
    from jax.experimental.serialize_executable import serialize

    if path is None:
        return
    with suppress(Exception):
        content = pickle.dumps(serialize(program))
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
        total = 0
        for other in sorted(path.parent.glob("*.program"), key=os.path.getmtime, reverse=True):
            total += other.stat().st_size
            if total > MAX_BYTES:
                other.unlink()
