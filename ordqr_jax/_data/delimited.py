"""CSV, TSV and their kin."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import pandas as pd
import pyarrow as pa

from ordqr_jax._data import layout, limits
from ordqr_jax._data.cells import marks_shown
from ordqr_jax._data.decoding import decode
from ordqr_jax._data.labels import tidy
from ordqr_jax._data.options import Reading, option
from ordqr_jax._data.source import Source
from ordqr_jax._errors import InputError

_SEPARATORS = "\t;,| "
_LINE_END = re.compile(r"\r*\n|\r")
_CELLS_AT_ONCE = 50_000


def read_delimited(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    text, code_page = decode(content, name, reading.encoding)
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{name} is not a table in a known format: CSV or other text, Excel, Parquet, Stata, SPSS or R. "
            f"If it is text, name its encoding, as in {option('encoding', 'utf-16-le')}."
        )
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    separator = reading.separator or (declared and declared[1]) or _find_separator(text, reading, wanted)
    rows = _rows(text, separator, name)
    first_rows = list(islice(rows, layout.PREVIEW_ROWS + (reading.header_row or 0)))
    preview = [[tidy(cell) for cell in row] for row in first_rows]
    header = layout.find_header(preview, wanted, reading)
    if header is None:
        raise InputError(
            f"{name} has no row {reading.header_row}." if reading.header_row else f"{name} is empty."
        )
    names = preview[header]
    below = [row for row in preview[header + 1 :] if any(row)]
    if separator != "," and below and all(_has_row_label(row, names) for row in below):
        if len({row[0] for row in below}) == len(below) and (separator != " " or text.startswith('"')):
            names = ["", *names]
    body, short = _body(chain(first_rows[header + 1 :], rows), header + 2, len(names), name, reading)
    source = layout.to_source(body, names, preview, header, reading, wanted)

    marks = marks_shown(cell for row in below for cell in row)
    source.shows_points = marks == {"."}
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    source.usual_decimal = marks.pop() if len(marks) == 1 else None if separator == ";" else "."
    if short := [row for row in short if row in source.frame.index]:
        source.warnings.append(
            f"{len(short):,} rows of {name} have fewer fields than the header, the first being row {short[0]}. "
            "Their last columns are taken as missing; check that no field was lost before those."
        )
    if code_page:
        source.notes.append(f"{name} is not UTF-8 and is read as {code_page}; --encoding names another.")
    return source


def _has_row_label(row: list[str], names: list[str]) -> bool:
    """R's write.table starts each row with a label that has no name in the header."""
    return len(row) == len(names) + 1 and bool(row[-1])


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
        try:
            for row in islice(_rows(text, separator, ""), 50 + (reading.header_row or 0)):
                preview.append([cell.strip() for cell in row])
        except InputError:
            pass
        header = layout.find_header(preview, wanted, reading)
        if header is None:
            return 0, False, 0.0
        width = len(preview[header])
        widths = Counter(len(row) for row in preview[header:] if any(row))
        agreeing = (widths[width] + widths[width + 1] / 2) / max(1, widths.total())
        return layout.names_found(preview[header], wanted), width > 1, agreeing

    start = text[: 2**20]
    candidates = [separator for separator in _SEPARATORS if separator in start]
    if candidates in ([], [","]):
        return ","
    # A comma that is absent stands for a file of one column.
    return max(dict.fromkeys([*candidates, ","]), key=merit)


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
                    f"Row {number + offset} of {name} has {len(row)} fields, but the header (row {first - 1}) "
                    f"has {width}. Put quotes around a field that holds the separator, or leave the row out "
                    f"with {option('skip_rows', [number + offset])}. If the file is split wrongly, "
                    "use --separator or --header-row."
                )
            if len(row) < width:
                short.append(number + offset)
            batch[offset] = (row + [""] * width)[:width]
        for column, values in zip(pieces, zip(*batch, strict=True), strict=True):
            column.append(pa.array(values, pa.large_string()))
        number += len(batch)
        limits.check_rows(number - first)
    columns = {
        place: pd.arrays.ArrowStringArray(pa.chunked_array(column, pa.large_string()))
        for place, column in enumerate(pieces)
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(first, number)), short
