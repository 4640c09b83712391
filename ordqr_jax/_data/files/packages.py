"""The files of statistical packages, with their value labels: Stata, SPSS and R."""

from __future__ import annotations

import importlib
import io
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.files.source import Source, numbered
from ordqr_jax._data.files.workbooks import best_table, named_table
from ordqr_jax._data.options import Reading
from ordqr_jax._errors import InputError

# Stata stores its missing values, which may have labels too, from here up.
_STATA_MISSING = 2_147_483_621


def _extra(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'Reading {name} needs {module}. Install it: pip install "ordqr-jax[formats]"'
        ) from None


def read_stata(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    from pandas.io.stata import StataReader

    with warnings.catch_warnings(), StataReader(io.BytesIO(content), convert_categoricals=False) as reader:
        warnings.simplefilter("ignore")
        frame = reader.read()
        label_sets = reader.value_labels()
        # pandas has no public way to say which set of labels a column uses.
        used = dict(zip(frame.columns, reader._lbllist, strict=True))
    labels = {
        column: {int(code): text for code, text in label_sets[key].items() if code < _STATA_MISSING}
        for column, key in used.items()
        if key in label_sets
    }
    return numbered(frame, reading, labels)


def read_spss(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    pyreadstat = _extra("pyreadstat", name)
    with tempfile.TemporaryDirectory() as folder:
        # The reader wants a path, and on some platforms one in ASCII.
        path = Path(folder) / "table.sav"
        path.write_bytes(content)
        frame, meta = pyreadstat.read_sav(str(path), user_missing=True, encoding=reading.encoding)
    labels = dict(meta.variable_value_labels)
    for column, ranges in meta.missing_ranges.items():
        _drop_user_missing(frame, labels, column, [(span["lo"], span["hi"]) for span in ranges])
    return numbered(frame, reading, labels)


def _drop_user_missing(
    frame: pd.DataFrame, labels: dict[str, dict[Any, str]], column: str, ranges: list[tuple[Any, Any]]
) -> None:
    for low, high in ranges:
        frame[column] = frame[column].mask(frame[column].between(low, high))
        labels[column] = {
            code: text for code, text in labels.get(column, {}).items() if not low <= code <= high
        }


def read_r(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    rdata = _extra("rdata", name)
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "haven_labelled": _Labelled, "data.frame": _r_table}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(content)
        objects = rdata.conversion.convert(parsed, constructors, default_encoding=reading.encoding or "utf-8")
    if not isinstance(objects, dict):
        objects = {name: objects}
    tables = {str(key): value for key, value in objects.items() if isinstance(value, Source)}
    if reading.sheet is None:
        title = best_table({key: list(table.frame.columns) for key, table in tables.items()}, wanted, name)
    else:
        title = named_table(list(tables), reading.sheet, name)
    tables[title].reading = reading
    return tables[title]


class _Labelled:
    """A column that R's haven package read from SPSS or Stata."""

    def __init__(self, values: Any, attributes: dict[str, Any]) -> None:
        self.values = values
        named = attributes.get("labels")
        self.labels = {}
        if named is not None:
            texts = named.coords[named.dims[0]].values
            self.labels = {c: str(t) for c, t in zip(named.values.tolist(), texts, strict=True) if c == c}
        self.missing = [(code, code) for code in attributes.get("na_values", ())]
        if "na_range" in attributes:
            self.missing.append(tuple(attributes["na_range"]))


def _r_table(columns: dict[str, Any], attributes: dict[str, Any]) -> Source:
    vectors = {}
    for column, values in columns.items():
        values = values.values if isinstance(values, _Labelled) else values
        if np.ndim(values) == 2 and values.shape[1] == 1:  # What R's scale() leaves.
            values = np.asarray(values)[:, 0]
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        if isinstance(values, pd.Categorical):
            vectors[str(column)] = values
        elif not isinstance(values, list | dict | Source) and np.ndim(values) == 1:
            vectors[str(column)] = np.asarray(values)
    frame = pd.DataFrame(vectors)
    labelled = {str(column): values for column, values in columns.items() if isinstance(values, _Labelled)}
    labels = {column: values.labels for column, values in labelled.items()}
    for column, values in labelled.items():
        _drop_user_missing(frame, labels, column, values.missing)
    return numbered(frame, Reading(), labels)
