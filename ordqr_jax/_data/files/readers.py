"""Any table that a user brings, as a `Source`."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow

from ordqr_jax._data import limits
from ordqr_jax._data.files import packages
from ordqr_jax._data.files.decoding import read_bytes
from ordqr_jax._data.files.delimited import read_delimited
from ordqr_jax._data.files.r import read_r
from ordqr_jax._data.files.source import Source, numbered
from ordqr_jax._data.files.workbooks import read_workbook
from ordqr_jax._data.labels import tidy
from ordqr_jax._data.options import Reading
from ordqr_jax._errors import InputError

Reader = Callable[[bytes, str, Reading, Sequence[str]], Source]


def open_source(
    data: Any, reading: Reading, wanted: Sequence[str] = (), labels: Sequence[str] = ()
) -> Source:
    """Read a frame or a file.

    The `wanted` column names help to find its sheet, separator and header, and with `labels` its code page.
    """
    _spare_address_space()
    if isinstance(data, str | os.PathLike):
        source = _read_file(Path(data).expanduser(), reading, wanted, labels)
    else:
        frame = _as_pandas(data)
        source = Source(frame.set_axis([tidy(str(name)) for name in frame.columns], axis=1), reading)
    if source.typed and (reading.header_row or reading.skip_rows):
        raise InputError("header_row and skip_rows are for text files and workbooks only. Leave them out.")
    limits.check_rows(len(source.frame))
    if not len(source.frame):
        raise InputError("The table has column names but no rows.")
    return source


def _spare_address_space() -> None:
    """Arrow's own allocator reserves a gigabyte at once, which counts in full under `ulimit -v`."""
    if sys.platform == "linux":
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            pyarrow.set_memory_pool(pyarrow.system_memory_pool())


def _as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data if any(map(pd.api.types.is_list_like, data.values())) else [data])
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    raise InputError(
        f"The data must be a pandas or polars frame or a file's path, not {type(data).__name__}."
    )


def _read_file(path: Path, reading: Reading, wanted: Sequence[str], labels: Sequence[str]) -> Source:
    suffixes = {suffix.lower() for suffix in path.suffixes}
    if suffixes & {".pkl", ".pickle", ".joblib"}:
        raise InputError(
            f"{path.name} is a pickle, which can run code and is never read. Save it as Parquet or CSV."
        )
    content = read_bytes(path)
    kind, reader = _format(content, suffixes)
    if reader is read_delimited:
        return read_delimited(content, path.name, reading, wanted, labels)
    try:
        return reader(content, path.name, reading, wanted)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(
            f"Cannot read {path.name} as {kind}: {error}. If it is damaged or has a password, save it again."
        ) from error


def _format(content: bytes, suffixes: set[str]) -> tuple[str, Reader]:
    """The first bytes decide, since programs give a text file the name .xls, and the reverse."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "a workbook", read_workbook
    if content.startswith((b"PAR1\x15", b"ARROW1\0")) or suffixes & {".parquet", ".feather"}:
        return "Parquet or Feather", _read_arrow
    if content.startswith((b"$FL2", b"$FL3")):
        return "an SPSS file", packages.read_spss
    if b"SPSS PORT FILE" in content[:200] or ".por" in suffixes:
        return "an SPSS portable file", packages.read_spss_portable
    if content[12:16] == b"\xc2\xea\x81\x60" or ".sas7bdat" in suffixes:
        return "a SAS file", packages.read_sas
    if content.startswith((b"HEADER RECORD*******LIB", b"**COMPRESSED**")) or ".xpt" in suffixes:
        return "a SAS transport file", packages.read_sas_transport
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", content):
        return "a Stata file", packages.read_stata
    if suffixes & {".rdata", ".rda", ".rds"}:
        return "an R file", read_r
    return "text", read_delimited


def _read_arrow(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    import pyarrow.ipc
    import pyarrow.parquet

    if content.startswith(b"ARROW1"):
        table = pyarrow.ipc.open_file(content).read_all()
    else:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        limits.check_rows(file.metadata.num_rows)
        table = file.read(use_threads=False)
    try:
        frame = table.to_pandas(use_threads=False, split_blocks=True)
    except (ValueError, OverflowError):  # Python's dates end in the year 9999, but NumPy's do not.
        frame = table.to_pandas(use_threads=False, date_as_object=False)
    named_index = any(level is not None and level not in frame.columns for level in frame.index.names)
    return numbered(frame.reset_index() if named_index else frame, reading, {})
