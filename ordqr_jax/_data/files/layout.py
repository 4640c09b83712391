"""The table under the header of a text file or a sheet, without the rows that are not data."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.files.headers import Header, Rows, names_found, second_headers
from ordqr_jax._data.files.source import Source
from ordqr_jax._data.labels import as_label, fold, tidy
from ordqr_jax._data.numerals import MISSING_WORDS, is_number, marks_shown
from ordqr_jax._data.options import Reading, option
from ordqr_jax._errors import InputError

PREVIEW_ROWS = 200
_FOOTER_ROWS = 20
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)


def as_text(row: Sequence[Any]) -> list[str]:
    return ["" if pd.isna(cell) else str(as_label(cell)) for cell in row]


def to_source(
    body: pd.DataFrame, header: Header, preview: Rows, reading: Reading, wanted: Sequence[str]
) -> Source:
    """The rows below the header, without those that are not data. `body` is indexed by row number."""
    names = header.names
    if all(is_number(name) for name in names if name) and not names_found(names, wanted):
        raise InputError(
            f"Row {header.first + 1} holds numbers where the column names should be. Add a row of names, "
            f"or say where it is, as in {option('header_row', 3)}."
        )
    notes = []
    if any(map(any, preview[: header.first])):
        notes.append(f"The column names are in row {header.first + 1}; the text above them is left out.")
    if header.last > header.first:
        notes.append(
            f"The column names are taken from rows {header.first + 1} and {header.last + 1} together."
        )
    skipped = list(reading.skip_rows or ())
    # An empty list of rows to skip turns the guessing off.
    guess = reading.skip_rows != ()
    if guess:
        for position in second_headers(preview, header.last, skipped):
            skipped.append(position + 1)
            notes.append(
                f"Row {position + 1} ({_start(preview[position])}) is left out as part of the header."
            )
    names = names + [""] * (body.shape[1] - len(names))
    body.columns, body.index.name = names, "row"
    if not all(names):
        body = body.loc[:, [bool(name) for name in names]]
    if len(body) and (left_out := body.index.isin(skipped) | _empty_rows(body)).any():
        body = body[~left_out]
    if guess:
        for _ in range(min(_FOOTER_ROWS, len(body) - 1)):
            if not _is_footer(body):
                break
            notes.append(f"Row {body.index[-1]} ({_start(as_text(body.iloc[-1]))}) is left out as a footer.")
            body = body.iloc[:-1]
    return Source(body, reading, typed=False, notes=notes)


def decimal_shown(rows: Iterable[Sequence[Any]]) -> str | None:
    """The decimal mark, if the numbers written in these rows show one and not the other."""
    marks = marks_shown([cell for row in rows for cell in row if isinstance(cell, str)])
    return marks.pop() if len(marks) == 1 else None


def _start(row: Sequence[str]) -> str:
    return f"{next(filter(None, row))[:30]!r}, ..."


def _empty_rows(body: pd.DataFrame) -> np.ndarray:
    candidates = np.arange(len(body))
    for position in range(body.shape[1]):
        values = body.iloc[candidates, position]
        candidates = candidates[(values.astype("string").str.strip().fillna("") == "").to_numpy(bool)]
        if not len(candidates):
            break
    return np.isin(np.arange(len(body)), candidates)


def _is_footer(body: pd.DataFrame) -> bool:
    """A last row that is a lone remark or a total, in words that its column has nowhere else."""
    row = as_text(body.iloc[-1].tolist())
    filled = [place for place, cell in enumerate(row) if cell]
    if not filled:
        return True
    first = row[filled[0]]
    if first in MISSING_WORDS or is_number(first):
        return False
    lone = len(filled) == 1 < len(row) and not filled[0]
    if not lone and not first.endswith(":") and not _TOTAL.fullmatch(first):
        return False
    above = {tidy(str(cell)) for cell in body.iloc[:-1, filled[0]].dropna().unique()[:1000]} - {
        *MISSING_WORDS
    }
    if fold(first) in map(fold, above):
        return False
    among_numbers = all(map(is_number, above))
    if first.lower() in ("mean", "average"):  # Either can be an answer.
        return among_numbers or len(filled) < len(row)
    # A lone word among other words is more likely the ID of someone who gave no answers.
    return among_numbers or not lone or not re.fullmatch(r"[\w-]+", first) or bool(_TOTAL.fullmatch(first))
