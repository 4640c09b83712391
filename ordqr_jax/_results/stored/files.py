"""Writing files that are never left half written, and tables that a spreadsheet cannot run."""

import csv
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ordqr_jax._errors import InputError

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def as_path(path: Any, example: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f'The path cannot be {path!r:.60}. Give a file\'s name, such as "{example}".')
    return Path(path).expanduser()


def file_to_write(path: Any, example: str) -> Path:
    file = as_path(path, example)
    if file.is_dir() or not file.resolve().parent.is_dir():
        reason = "it is a folder" if file.is_dir() else "its folder does not exist"
        raise InputError(f"Cannot save to {file}: {reason}. Give the path of a file in an existing folder.")
    return file


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Gives a path to write to, which takes the place of `path` only once the block has succeeded."""
    # A link is followed, so that the file it names is the one replaced.
    path = path.resolve()
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(text.encode("utf-8", "backslashreplace"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, as_csv(table))


def as_csv(table: pd.DataFrame) -> str:
    """The table's columns, without its index. Text that would start a formula gets a leading apostrophe."""
    safe = pd.DataFrame(
        [list(map(_inert, row)) for row in table.astype(object).to_numpy()],
        None,
        list(map(_inert, table.columns)),
        object,
    )
    # Quotes keep a semicolon from starting a new cell, in the locales that split on it.
    return safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) else cell
