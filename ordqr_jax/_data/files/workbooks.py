"""Excel and OpenDocument workbooks."""

from __future__ import annotations

import io
from collections.abc import Sequence

import pandas as pd

from ordqr_jax._data.files import layout
from ordqr_jax._data.files.headers import find_header, names_found
from ordqr_jax._data.files.source import Source
from ordqr_jax._data.labels import LabelIndex, listing
from ordqr_jax._data.options import Reading, option
from ordqr_jax._errors import InputError, suggestion


class SeveralTables(InputError):
    """A file holds more than one table that could be meant."""

    # The table that the message gives as its example.
    example = ""


def named_table(tables: Sequence[str], sheet: str | int, name: str) -> str:
    """The table with this name, or else at this position."""
    if isinstance(sheet, str) and (position := LabelIndex(tables).find(sheet)) >= 0:
        return tables[position]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(tables):
        return tables[int(sheet) - 1]
    if str(sheet) in tables:
        return str(sheet)
    raise InputError(
        f"{name} has no sheet {sheet!r} (positions count from 1). {suggestion(str(sheet), tables)}"
    )


def best_table(headers: dict[str, list[str]], wanted: Sequence[str], name: str) -> str:
    """The one table that has the wanted columns."""
    if not headers:
        raise InputError(f"{name} holds no table.")
    merits = {
        table: (names_found(header, wanted), sum(map(bool, header)) > 1) for table, header in headers.items()
    }
    best = [table for table, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        error = SeveralTables(
            f"{name} holds several tables that could be meant: {listing(best)}. "
            f"Choose one, as in {option('sheet', best[0])}."
        )
        error.example = best[0]
        raise error
    return best[0]


def read_workbook(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    found = {}
    for title in sheets if reading.sheet is None else [named_table(sheets, reading.sheet, name)]:
        sheet = book.get_sheet_by_name(title)
        rows = sheet.to_python(skip_empty_area=False, nrows=layout.PREVIEW_ROWS + (reading.header_row or 0))
        preview = [layout.as_text(row) for row in rows]
        if (header := find_header(preview, wanted, reading)) is not None:
            found[title] = sheet, preview, header
    title = best_table({title: header.names for title, (_, _, header) in found.items()}, wanted, name)
    sheet, preview, header = found[title]
    rows = sheet.to_python(skip_empty_area=False)[header.last + 1 :]
    index = pd.RangeIndex(header.last + 2, header.last + 2 + len(rows))
    body = pd.DataFrame(rows, index, range(len(header.names)), dtype=object)
    source = layout.to_source(body, header, preview, reading, wanted)
    source.decimal_shown = layout.decimal_shown(rows[: layout.PREVIEW_ROWS])
    if len(found) > 1:
        source.notes.append(f"The table is read from the sheet {title!r}.")
    return source
