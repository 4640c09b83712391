"""CSV, TSV and their kin."""

from __future__ import annotations

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa

from ordqr_jax._data import limits
from ordqr_jax._data.files import layout
from ordqr_jax._data.files.decoding import decode
from ordqr_jax._data.files.headers import find_header, names_found
from ordqr_jax._data.files.source import Source
from ordqr_jax._data.labels import tidy
from ordqr_jax._data.options import Reading, option
from ordqr_jax._errors import InputError

_SEPARATORS = "\t;,| "
_LINE_END = re.compile(r"\r*\n|\r")
_CELLS_AT_ONCE = 50_000
_LARGE_TEXT = 2**15


def read_delimited(
    content: bytes, name: str, reading: Reading, wanted: Sequence[str], labels: Sequence[str] = ()
) -> Source:
    text, code_page = decode(content, name, reading.encoding, [*wanted, *labels])
    text = text.rstrip("\x1a\0")
    if "\0" in (start := text[:4096]) and (
        re.search("[\x01-\x08]", start) or 3 * start.count("\0") > len(start)
    ):
        raise InputError(
            f"{name} is not a table in a known format: CSV or other text, Excel, Parquet, Stata, SPSS, "
            "SAS or R. "
            f"If it is text, name its encoding, as in {option('encoding', 'utf-16-le')}."
        )
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    separator = reading.separator or (declared[1] if declared else _find_separator(text, reading, wanted))
    rows = _rows(text, separator, name)
    first_rows = list(islice(rows, layout.PREVIEW_ROWS + (reading.header_row or 0)))
    preview = [_tidied(row) for row in first_rows]
    header = find_header(preview, wanted, reading)
    if header is None:
        raise InputError(
            f"{name} has no row {reading.header_row}." if reading.header_row else f"{name} is empty."
        )
    names = header.names
    below = [row for row in preview[header.last + 1 :] if any(row)]
    # Unquoted commas and spaces also give rows one field too many, so those need R's quoted header.
    if (separator not in ", " or text.startswith('"')) and _have_row_labels(below, names):
        names = ["", *names]
    short: list[int] = []
    body = (
        _regular_body(text, separator, len(names)) if header.last == 0 and len(text) > _LARGE_TEXT else None
    )
    if body is None:
        body, short = _body(
            chain(first_rows[header.last + 1 :], rows), header.last + 2, len(names), name, reading
        )
    source = layout.to_source(body, header._replace(names=names), preview, reading, wanted)
    source.separator, source.decimal_shown = separator, layout.decimal_shown(below)
    source.guessed_encoding = code_page
    if code_page:
        source.notes.append(f"{name} is read as {code_page}; --encoding names another encoding.")
    doubts = {
        "fewer fields than the header": pd.Index(short, dtype=int),
        "a field beyond the last column name": body.index[_filled(body.iloc[:, -1])] if not names[-1] else [],
        "a quoted field that seems to hold further rows": _swallowers(body, separator) if '"' in text else [],
    }
    for what, numbers in doubts.items():
        if len(found := source.frame.index.intersection(numbers)):
            source.warnings.append(
                f"Row {found[0]} of {name} has {what} ({len(found):,} such in all). "
                "Check that its values are in the right columns."
            )
    return source


def _tidied(row: list[str]) -> list[str]:
    joined = "".join(row)
    return row if joined.isascii() and joined.isprintable() and " " not in joined else list(map(tidy, row))


def _have_row_labels(rows: list[list[str]], names: list[str]) -> bool:
    """R's write.table starts each row with a label that has no name in the header."""
    longer = all(len(row) == len(names) + 1 and row[-1] for row in rows)
    return longer and 0 < len({row[0] for row in rows}) == len(rows)


def _filled(column: pd.Series) -> np.ndarray:
    return (column.str.strip() != "").to_numpy(bool)


def _swallowers(body: pd.DataFrame, separator: str) -> list[int]:
    """Rows in which a stray quote, closed by another further down, may have taken in the lines between."""
    return [
        number
        for _, column in body.items()
        for number, cell in column[column.str.contains("\n", regex=False).to_numpy(bool)].items()
        if separator != " " and cell.count(separator) >= max(1, body.shape[1] - 1) * cell.count("\n")
    ]


def _lines(text: str) -> Iterator[str]:
    """The lines, a block at a time, so that a large file is not held twice."""
    start = 0
    while start < len(text):
        end = _LINE_END.search(text, start + 2**16)
        stop = end.end() if end else len(text)
        block = text[start:stop]
        lines = _LINE_END.split(block) if "\r" in block else block.split("\n")
        yield from (line + "\n" for line in (lines if lines[-1] else lines[:-1]))
        start = stop


def _rows(text: str, separator: str, name: str) -> Iterator[list[str]]:
    lines = _lines(text)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    # A quote that is never closed swallows the rest of the file, this last line included.
    end = "\x1a"
    reader = csv.reader(chain(lines, [end]), delimiter=separator, skipinitialspace=True)
    number = 0
    try:
        for number, row in enumerate(reader, 1):
            if row and row[-1].endswith(end):
                if row == [end]:
                    return
                number -= 1
                break
            yield row
    except csv.Error:
        pass
    raise InputError(
        f'Row {number + 1} of {name} opens a quote (") that is never closed. Close or remove it.'
    )


def _find_separator(text: str, reading: Reading, wanted: Sequence[str]) -> str:
    """The one whose header has the wanted names, and then whose rows are as wide as that header."""

    def merit(separator: str) -> tuple[int, bool, float]:
        preview: list[list[str]] = []
        with contextlib.suppress(InputError):
            for row in islice(_rows(text, separator, ""), layout.PREVIEW_ROWS + (reading.header_row or 0)):
                preview.append([cell.strip() for cell in row])
        header = find_header(preview, wanted, reading)
        if header is None:
            return 0, False, 0.0
        width = len(header.names)
        widths = Counter(len(row) for row in preview[header.last :] if any(row))
        agreeing = (widths[width] + widths[width + 1] / 2) / max(1, widths.total())
        return names_found(header.names, wanted), width > 1, agreeing

    start = text[: 2**20]
    candidates = [separator for separator in _SEPARATORS if separator in start]
    if candidates in ([], [","]):
        return ","
    # A comma that is absent stands for a file of one column.
    return max(dict.fromkeys([*candidates, ","]), key=merit)


def _regular_body(text: str, separator: str, width: int) -> pd.DataFrame | None:
    """The rows under a first-row header through Arrow's much faster reader, if they need no leniency."""
    import pyarrow.csv

    if separator == " " or text.count('"') % 2 or f'{separator} "' in text or '  "' in text or "\r\r" in text:
        return None
    names = [str(place) for place in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    return _as_frame(table.slice(1).columns, pd.RangeIndex(2, len(table) + 1))


def _as_frame(columns: Sequence[pa.ChunkedArray], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowStringArray, columns))), index, copy=False)


def _body(
    rows: Iterator[list[str]], first: int, width: int, name: str, reading: Reading
) -> tuple[pd.DataFrame, list[int]]:
    """The cells as text, and the numbers of the rows that were too short."""
    pieces: list[list[pa.Array]] = [[] for _ in range(width)]
    short = []
    number = first
    while batch := list(islice(rows, max(500, _CELLS_AT_ONCE // max(width, 1)))):
        for offset, row in enumerate(batch):
            if len(row) == width:
                continue
            if any(map(tidy, row[width:])) and number + offset not in (reading.skip_rows or ()):
                raise InputError(
                    f"Row {number + offset} of {name} has {len(row)} fields, but the header "
                    f"(row {first - 1}) has {width}. Put quotes around a field that holds the separator, "
                    f"or leave the row out with {option('skip_rows', [number + offset])}. "
                    "If the file is split wrongly, use --separator or --header-row."
                )
            if len(row) < width:
                short.append(number + offset)
            batch[offset] = (row + [""] * width)[:width]
        for column, values in zip(pieces, zip(*batch, strict=True), strict=True):
            column.append(pa.array(values, pa.large_string()))
        number += len(batch)
        limits.check_rows(number - first)
    columns = [pa.chunked_array(column, pa.large_string()) for column in pieces]
    return _as_frame(columns, pd.RangeIndex(first, number)), short
