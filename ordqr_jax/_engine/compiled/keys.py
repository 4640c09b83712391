"""What a compiled program is found by.

JAX's own cache finds a program by its traced form, and tracing is a third of a short run. Here it is found
by everything that decides that form: the source, the libraries, the machine, the static arguments, and the
other arguments' shapes. A program that depends on anything which cannot be described exactly gets no key.
"""

import dataclasses
import hashlib
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, reduce
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from ordqr_jax._models.base import Layout

_PACKAGE = Path(__file__).parents[2]
# The packages whose source, or whose version, is part of every key.
_COVERED = ("ordqr_jax", "builtins", "jax", "numpy")
_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpy", "scipy")
_GPU_LIBRARIES = re.compile(r"jax[-_].*(plugin|pjrt)|nvidia[-_]", re.IGNORECASE)
_DRIVER = Path("/proc/driver/nvidia/version")
# The one name that models read.
_INTERCEPT = "Intercept"
_IMPORTED_AT = time.time()


class _Opaque(Exception):
    """Equal descriptions of this value would not prove equal programs."""


def disk_key(*parts: Any) -> str | None:
    """The name under which the program that `parts` decide is kept between processes, if it can be."""
    with suppress(_Opaque, OSError):
        variables = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
        described = _source(), _machine(), variables, _describe(parts)
        return hashlib.sha256(repr(described).encode()).hexdigest()
    return None


def _describe(value: Any) -> Any:
    """Nested tuples of text. Unlike `repr`, they skip no field, cut nothing short and hold no address."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes):
        return repr(value)
    if isinstance(value, np.dtype | np.number | np.bool_):
        return kind.__name__, str(value)
    if isinstance(value, type | FunctionType):
        return _public_name(value)
    if isinstance(value, tuple):
        return _public_name(kind), *map(_describe, value)
    if dataclasses.is_dataclass(value):
        return _public_name(kind), *(_describe(getattr(value, f.name)) for f in dataclasses.fields(value))
    raise _Opaque


def _public_name(value: Any) -> str:
    """The name of a class or function. A closure, a lambda or another package's code has none."""
    module, name = value.__module__, value.__qualname__
    found = reduce(lambda holder, part: getattr(holder, part, None), name.split("."), sys.modules.get(module))
    if found is not value or module.partition(".")[0] not in _COVERED:
        raise _Opaque
    return f"{module}.{name}"


def _source() -> str:
    files = tuple(sorted(_PACKAGE.rglob("*.py")))
    # After an edit or an upgrade, the files no longer say what this process runs.
    if not files or any(max(s.st_mtime, s.st_ctime) > _IMPORTED_AT for s in map(os.stat, files)):
        raise _Opaque
    return _digest(files)


@cache
def _digest(files: tuple[Path, ...]) -> str:
    contents = [(path.relative_to(_PACKAGE).as_posix(), path.read_bytes()) for path in files]
    return hashlib.sha256(
        b"".join(b"%a %d %b" % (name, len(text), text) for name, text in contents)
    ).hexdigest()


@cache
def _machine() -> tuple:
    from importlib.metadata import PackageNotFoundError, version

    versions = []
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions.append((name, version(name)))
    # What is loaded can be older than what is installed.
    loaded = [getattr(sys.modules.get(name), "__version__", None) for name in ("jax", "jaxlib", "numpy")]
    # A home folder can be shared by machines with different instruction sets.
    processor = [platform.node()]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("model name", "flags", "Features", "CPU part")
        processor = sorted({line for line in lines if line.startswith(wanted)}) or processor
    return sys.version, versions, loaded, platform.machine(), processor


@cache
def gpu_software() -> tuple:
    """The versions of JAX's plugins, of NVIDIA's libraries and of the driver."""
    from importlib.metadata import distributions

    driver = ""
    with suppress(OSError):
        driver = _DRIVER.read_text()
    found = ((each.metadata["Name"] or "", each.version) for each in distributions())
    return driver, *sorted(pair for pair in found if _GPU_LIBRARIES.match(pair[0]))


@lru_cache(maxsize=64)
def without_names(static: tuple) -> tuple:
    """The static arguments with numbers for the names in their layouts, so that a name compiles nothing.

    Equal names stay equal. One that is also mentioned outside the layouts stays, as it may be looked up.
    """
    try:
        _describe(static)
    except _Opaque:
        # It may mention a name where that cannot be seen.
        return static
    mentioned = {_INTERCEPT} | {
        word
        for text, in_layout in _texts(static)
        if not in_layout
        for word in (text, *re.split(r"\W+", text))
    }
    names = dict.fromkeys(text for text, in_layout in _texts(static) if in_layout and text not in mentioned)
    numbers = {name: f"<{number}>" for number, name in enumerate(names)}
    return _renamed(static, lambda text: numbers.get(text, text))


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, tuple):
        return dict(enumerate(value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    return {}


def _texts(value: Any, in_layout: bool = False) -> Iterator[tuple[str, bool]]:
    if isinstance(value, str):
        yield value, in_layout
    for part in _parts(value).values():
        yield from _texts(part, in_layout or isinstance(value, Layout))


def _renamed(value: Any, rename: Callable[[str], str]) -> Any:
    if isinstance(value, str):
        return rename(value)
    old = _parts(value)
    new = {key: _renamed(part, rename) for key, part in old.items()}
    if all(new[key] is old[key] for key in old):
        return value
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(new.values())
    return dataclasses.replace(value, **new)
