"""Where the column names are among the rows of a text file or a sheet."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from ordqr_jax._data.labels import fold, fold_name
from ordqr_jax._data.numerals import MISSING_WORDS, is_number
from ordqr_jax._data.options import Reading

Rows = Sequence[Sequence[str]]

# What SurveyMonkey writes under a question that has a single column.
_NO_ITEM = ("", "Response", "Open-Ended Response")


class Header(NamedTuple):
    """The column names, and the positions of the first and last row that they come from."""

    names: list[str]
    first: int
    last: int


def find_header(preview: Rows, wanted: Sequence[str], reading: Reading) -> Header | None:
    """The header: one row, or a row of questions over a row of their items."""
    row = _header_row(preview, wanted, reading)
    if row is None:
        return None
    single = Header(list(preview[row]), row, row)
    if reading.skip_rows == ():
        return single
    for top in (row, row - 1)[: 1 if reading.header_row else 2]:
        if not 0 <= top < len(preview) - 2 or not _could_be_items(preview, top + 1):
            continue
        if {top + 1, top + 2} & set(reading.skip_rows or ()):
            continue
        questions, items = preview[top], preview[top + 1]
        names = _joined(questions, items, wanted)
        if top == row:
            has_items = any(item and not question for question, item in zip_longest(questions[1:], items[1:]))
            plainly_two = has_items and row + 1 in second_headers(preview, row, [])
        else:
            lone = [question for question, item in zip(questions, items, strict=False) if item in _NO_ITEM]
            plainly_two = sum(map(bool, questions)) > 1 and any(lone) and not any(map(is_number, questions))
        if names_found(names, wanted) - names_found(single.names, wanted) + plainly_two > 0:
            return Header(names, top, top + 1)
    return single


def _could_be_items(preview: Rows, row: int) -> bool:
    """Whether the row has words alone, most of which are not also answers in their columns."""
    words = {place: cell for place, cell in enumerate(preview[row]) if cell}
    if not words or any(map(is_number, words.values())):
        return False
    below = {(place, cell) for cells in preview[row + 1 :] for place, cell in enumerate(cells)}
    return 2 * len(below & words.items()) < len(words)


def _joined(questions: Sequence[str], items: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Name each column by its question, by its item if the question spans columns, or by both."""
    pairs = list(zip_longest(questions, items, fillvalue=""))
    spanning, question = [], ""
    for own, item in pairs:
        question = own or question
        spanning.append(question if own or item else "")
    widths, uses = Counter(spanning), Counter(map(fold_name, items))
    asked = set(map(fold_name, wanted))
    names = []
    for question, (own, item) in zip(spanning, pairs, strict=True):
        both = f"{question}: {item}" if question and item else item
        choices = [item, both] if uses[fold_name(item)] == 1 else [both]
        if own and (widths[question] == 1 or item in _NO_ITEM):
            choices.insert(0, own)
        names.append(next((name for name in choices if fold_name(name) in asked), choices[0]))
    return names


def names_found(row: Sequence[str], wanted: Sequence[str]) -> int:
    return len(set(map(fold_name, wanted)) & set(map(fold_name, row))) if wanted else 0


def _header_row(preview: Rows, wanted: Sequence[str], reading: Reading) -> int | None:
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


def second_headers(preview: Rows, header: int, skipped: list[int]) -> list[int]:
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
