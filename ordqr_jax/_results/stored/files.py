"""Writing files that are never left half written, and tables that a spreadsheet cannot run."""

import csv
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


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
    """The table's columns, without its index. Text that would start a formula gets a leading apostrophe."""
    safe = table.astype(object).map(_inert).rename(columns=_inert)
    # Quotes keep a semicolon from starting a new cell, in the locales that split on it.
    write_text(path, safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"))


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) else cell
