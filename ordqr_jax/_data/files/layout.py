"""Where the table is among the rows of a text file or a sheet: its header, and what is not data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.files.source import Source
from ordqr_jax._data.labels import as_label, fold, fold_name, tidy
from ordqr_jax._data.numerals import MISSING_WORDS, is_number, marks_shown
from ordqr_jax._data.options import Reading, option
from ordqr_jax._errors import InputError

PREVIEW_ROWS = 200
_FOOTER_ROWS = 20
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)

Rows = Sequence[Sequence[str]]


def as_text(row: Sequence[Any]) -> list[str]:
    return ["" if pd.isna(cell) else str(as_label(cell)) for cell in row]


def names_found(row: Sequence[str], wanted: Sequence[str]) -> int:
    return len(set(map(fold_name, wanted)) & set(map(fold_name, row))) if wanted else 0


def find_header(preview: Rows, wanted: Sequence[str], reading: Reading) -> int | None:
    """The header's position: the row with most of the wanted names, or else the first that is full."""
    if reading.header_row is not None:
        return reading.header_row - 1 if reading.header_row <= len(preview) else None
    filled = {
        position: count
        for position, row in enumerate(preview)
        if (count := sum(map(bool, row))) and position + 1 not in (reading.skip_rows or ())
    }
    if not filled:
        return None
    widths = Counter(filled.values())
    usual = max(widths, key=lambda width: (widths[width] * width, width))
    # A header may lack the name of a first column of row labels.
    full = [
        position
        for position, count in filled.items()
        if count >= usual or (count >= max(1, usual - 1) and not preview[position][0] and usual > 2)
    ]
    found = {}
    for position in filled:
        found[position] = names_found(preview[position], wanted)
        if position >= full[0] and found[position] == len(set(wanted)):
            break
    if any(found.values()):
        return max(found, key=lambda position: (found[position], filled[position], -position))
    wide = [position for position, count in filled.items() if 2 * count > usual]
    named = [position for position in full[:1] if not any(map(is_number, preview[position]))]
    return (named or [position for position in wide if position < full[0]][-1:] or full)[0]


def to_source(
    body: pd.DataFrame, names: list[str], preview: Rows, header: int, reading: Reading, wanted: Sequence[str]
) -> Source:
    """The rows below the header, without those that are not data. `body` is indexed by row number."""
    if all(is_number(name) for name in names if name) and not names_found(names, wanted):
        raise InputError(
            f"Row {header + 1} holds numbers where the column names should be. Add a row of names, "
            f"or say where it is, as in {option('header_row', 3)}."
        )
    notes = []
    if any(map(any, preview[:header])):
        notes.append(f"The column names are in row {header + 1}; the text above them is left out.")
    skipped = list(reading.skip_rows or ())
    # An empty list of rows to skip turns the guessing off.
    guess = reading.skip_rows != ()
    if guess:
        for position in _second_headers(preview, header, skipped):
            skipped.append(position + 1)
            notes.append(
                f"Row {position + 1} ({_start(preview[position])}) is left out as part of the header."
            )
    names = names + [""] * (body.shape[1] - len(names))
    body = body.set_axis(names, axis=1).rename_axis("row").loc[:, [bool(name) for name in names]]
    body = body[~body.index.isin(skipped) & ~_empty_rows(body)] if len(body) else body
    if guess:
        for _ in range(min(_FOOTER_ROWS, len(body) - 1)):
            if not _is_footer(body):
                break
            notes.append(f"Row {body.index[-1]} ({_start(as_text(body.iloc[-1]))}) is left out as a footer.")
            body = body.iloc[:-1]
    return Source(body, reading, typed=False, notes=notes)


def decimal_shown(rows: Iterable[Sequence[Any]]) -> str | None:
    """The decimal mark, if the numbers written in these rows show one and not the other."""
    marks = marks_shown(cell for row in rows for cell in row if isinstance(cell, str))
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


def _second_headers(preview: Rows, header: int, skipped: list[int]) -> list[int]:
    """Rows of questions or units under the names: no numbers, and words foreign to their columns."""
    below = [row for row in range(header + 1, len(preview)) if any(preview[row]) and row + 1 not in skipped]
    found: list[int] = []
    for position in below[:2]:
        words = {place: cell for place, cell in enumerate(preview[position]) if cell not in MISSING_WORDS}
        if len(words) < 2 or any(map(is_number, words.values())):
            break
        foreign = 0
        for place, word in words.items():
            rest = [preview[row][place] for row in below[2:] if place < len(preview[row])]
            rest = [cell for cell in rest if cell not in MISSING_WORDS]
            if fold(word) in map(fold, set(rest)):
                return found
            foreign += bool(rest) and (all(map(is_number, rest)) or 5 * len(set(rest)) <= len(rest))
        if foreign < 2:
            break
        found.append(position)
    return found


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
