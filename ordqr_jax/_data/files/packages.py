"""The files of Stata, SPSS and SAS. Dates stay the numbers that these packages hold them as."""

from __future__ import annotations

import importlib
import io
import tempfile
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from ordqr_jax._data.files.headers import names_found
from ordqr_jax._data.files.source import Source, numbered
from ordqr_jax._data.files.unofficial import stata_label_sets
from ordqr_jax._data.options import Reading
from ordqr_jax._errors import InputError

# Stata stores its missing values, which may have labels too, from here up.
_STATA_MISSING = 2_147_483_621


def extra(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'Reading {name} needs {module}. Install it: pip install "ordqr-jax[formats]"'
        ) from None


def read_stata(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    from pandas.io.stata import StataReader

    reader = StataReader(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
    with warnings.catch_warnings(), reader:
        warnings.simplefilter("ignore")
        frame = reader.read()
        label_sets = reader.value_labels()
        used = stata_label_sets(reader, list(frame.columns))
    labels = {
        column: {int(code): text for code, text in label_sets[key].items() if code < _STATA_MISSING}
        for column, key in used.items()
        if key in label_sets
    }
    return numbered(frame, reading, labels)


def read_spss(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    read = partial(
        _readstat, "read_sav", content, name, reading, user_missing=True, encoding=reading.encoding
    )
    try:
        return read()
    except extra("pyreadstat", name).ReadstatError as error:
        if not wanted or "invalid byte sequence" not in str(error):
            raise
    # Damaged free text need not stop a fit that does not use it.
    _, meta = _read_file("read_sav", content, name, metadataonly=True, encoding=reading.encoding)
    kinds = meta.readstat_variable_types
    source = read(
        usecols=[
            column for column, kind in kinds.items() if kind != "string" or names_found([column], wanted)
        ]
    )
    source.warnings.append(
        f"Some text in {name} is damaged, so text columns that are not named are left out."
    )
    return source


def read_spss_portable(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    return _readstat("read_por", content, name, reading)


def read_sas(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    return _readstat("read_sas7bdat", content, name, reading, encoding=reading.encoding)


def read_sas_transport(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    if content.startswith(b"**COMPRESSED**"):
        raise InputError(f"{name} was written by PROC CPORT, which only SAS reads. Save it as XPORT or CSV.")
    try:
        return _readstat("read_xport", content, name, reading, encoding=reading.encoding)
    except UnicodeError:
        # The format does not name its encoding, and most such files come from Windows.
        source = _readstat("read_xport", content, name, reading, encoding="cp1252")
        source.guessed_encoding = "cp1252"
        source.notes.append(f"{name} is read as cp1252; --encoding names another encoding.")
        return source


def _read_file(function: str, content: bytes, name: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    """The table and the description that one of pyreadstat's functions gives."""
    read = getattr(extra("pyreadstat", name), function)
    with tempfile.TemporaryDirectory() as folder:
        # The reader wants a path, and on some platforms one in ASCII.
        path = Path(folder) / "table"
        path.write_bytes(content)
        return read(str(path), disable_datetime_conversion=True, **options)


def _readstat(function: str, content: bytes, name: str, reading: Reading, **options: Any) -> Source:
    frame, meta = _read_file(function, content, name, **options)
    labels = dict(meta.variable_value_labels)
    for column, spans in meta.missing_ranges.items():
        ranges = [(span["lo"], span["hi"]) for span in spans]
        frame[column], labels[column] = without_user_missing(frame[column], labels.get(column, {}), ranges)
    return numbered(frame, reading, labels)


def without_user_missing(
    column: pd.Series, labels: dict[Any, str], ranges: Sequence[tuple[Any, ...]]
) -> tuple[pd.Series, dict[Any, str]]:
    """The column and its value labels, without the codes that the file declares to be missing."""
    for low, high in ranges:
        if low == high:
            column = column.mask(column.isin([low]))
            labels = {code: text for code, text in labels.items() if code != low}
        else:
            column = column.mask(column.between(low, high))
            labels = {code: text for code, text in labels.items() if not low <= code <= high}
    return column, labels
