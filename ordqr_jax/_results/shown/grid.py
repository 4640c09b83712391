"""A table whose cells are already text, and how it looks in a terminal and on a page."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

# Not the terminal's own width, so that a terminal, a pipe and a log get the same bytes.
WIDTH = 80
_LABEL_WIDTH = 26
_GAP = 2
_CELL = "vertical-align:bottom;padding:0.1em 0.6em"
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")

Row = Sequence[str]


class Grid(NamedTuple):
    """Rows of equal length. The first cell of each is a label, and the others are figures."""

    head: Sequence[Row]
    body: Sequence[Row]
    foot: Sequence[Row] = ()


# Paragraphs and tables, in reading order.
Parts = Sequence[str | Grid]


def printable(text: str) -> str:
    """Labels come from files, and must not be able to steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match.group())[1:-1], text)


def one_line(text: str) -> str:
    return printable(text).replace("\n", " ")


def _length(text: str) -> int:
    """The cells of a terminal that the text takes: two for a Chinese character, none for an accent."""
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _widths(grid: Grid) -> list[int]:
    rows = [row for section in grid for row in section]
    labels = [_length(one_line(row[0])) for row in rows if any(row[1:])]
    figures = [
        _GAP + max(_length(one_line(cell)) for cell in column) for column in list(zip(*rows, strict=True))[1:]
    ]
    room = max(_LABEL_WIDTH, WIDTH - sum(figures))
    return [max((length for length in labels if length <= room), default=0), *figures]


def fits_the_width(grid: Grid) -> bool:
    return sum(_widths(grid)) <= WIDTH


def _blocks(widths: Sequence[int]) -> list[list[int]]:
    """The columns of figures, in as few blocks of about equal size as the width allows."""
    columns = range(1, len(widths))
    most = len(columns) if sum(widths) <= WIDTH else max(1, (WIDTH - widths[0]) // max(widths[1:]))
    size = -(-len(columns) // -(-len(columns) // most))
    return [list(columns[start : start + size]) for start in range(0, len(columns), size)]


def _lines(grid: Grid, widths: Sequence[int], columns: Sequence[int]) -> Iterator[str]:
    for place, section in enumerate(filter(None, grid)):
        if place:
            yield "-" * (widths[0] + sum(widths[j] for j in columns))
        for row in section:
            label, *cells = map(one_line, [row[0], *(row[j] for j in columns)])
            # A long label gets a line of its own, so that it is never cut and never hides a figure.
            if _length(label) > widths[0] and any(cells):
                yield label
                label = ""
            figures = (
                " " * (widths[j] - _length(cell)) + cell for j, cell in zip(columns, cells, strict=True)
            )
            yield (label + " " * (widths[0] - _length(label)) + "".join(figures)).rstrip()


def grid_as_text(grid: Grid) -> str:
    """A grid that is too wide goes on beneath itself, with its labels repeated."""
    widths = _widths(grid)
    return "\n\n".join("\n".join(_lines(grid, widths, columns)) for columns in _blocks(widths))


def grid_as_html(grid: Grid) -> str:
    def row(cells: Row, tag: str, style: str) -> str:
        sides = ["left;white-space:pre-wrap", *["right;white-space:nowrap"] * (len(cells) - 1)]
        return "".join(
            f'<{tag} style="text-align:{side};{_CELL}{style}">{escape(one_line(cell))}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )

    # The styles are inline because notebooks and mail programs drop style sheets.
    rule = "solid currentColor"
    lines = [f'<table style="border-collapse:collapse;border-top:2px {rule};border-bottom:2px {rule}">']
    for name, tag, rows in zip(("thead", "tbody", "tfoot"), ("th", "td", "td"), grid, strict=True):
        styles = [f";border-top:1px {rule}" * (i == 0 and tag == "td") for i in range(len(rows))]
        cells = [f"<tr>{row(each, tag, style)}</tr>" for each, style in zip(rows, styles, strict=True)]
        lines += [f"<{name}>", *cells, f"</{name}>"] if rows else []
    return "\n".join([*lines, "</table>"])


def parts_as_text(parts: Parts) -> str:
    return "\n".join(printable(part) if isinstance(part, str) else grid_as_text(part) for part in parts)


def parts_as_html(parts: Parts) -> str:
    return "\n".join(
        f"<p>{escape(printable(part))}</p>"
        if isinstance(part, str)
        else f'<div style="overflow-x:auto">{grid_as_html(part)}</div>'
        for part in parts
        if part
    )
