"""A grid and its notes in the formats that papers are written in. In each, a label stays plain text."""

import re
from collections.abc import Sequence
from html import escape
from typing import IO, Any

from ordqr_jax._results.shown.grid import Grid, Row, one_line

_PAGE_INCHES = 6.5
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    # After the `\\` that ends a row, LaTeX would read `[` and `*` as its options.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\textasciigrave{}",
        "\u2264": r"$\leq$",
        "\u2265": r"$\geq$",
        "\u2260": r"$\neq$",
        "\u2212": "$-$",
    }
)


def _latex(text: str) -> str:
    # The braces keep two hyphens from becoming a dash, and the like.
    return re.sub(r"([-',])(?=\1)", r"\1{}", one_line(text).translate(_LATEX))


def as_latex(grid: Grid, notes: Sequence[str]) -> str:
    def line(row: Row, figures: bool) -> str:
        cells = (_latex(cell.replace("-", "\u2212") if figures else cell) for cell in row[1:])
        return " & ".join([_latex(row[0]), *cells]) + r" \\"

    lines = [rf"\begin{{tabular}}{{l{'c' * (len(grid.head[0]) - 1)}}}", r"\toprule"]
    lines += [line(row, figures=False) for row in grid.head]
    for section in filter(None, [grid.body, grid.foot]):
        lines += [r"\midrule", *(line(row, figures=True) for row in section)]
    lines += [
        r"\bottomrule",
        r"\end{tabular}",
        "",
        rf"\smallskip{{\footnotesize {_latex(' '.join(notes))}\par}}",
    ]
    return "\n".join(lines) + "\n"


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$^@])", r"\\\1", escape(one_line(text), quote=False))


def titles(grid: Grid) -> list[str]:
    """The head as one row, for the formats that have only one."""
    return [", ".join(filter(None, column)) for column in zip(*grid.head, strict=True)]


def as_markdown(grid: Grid, notes: Sequence[str]) -> str:
    head, *rows = [list(map(_markdown, titles(grid)))] + [
        [_markdown(row[0]), *row[1:]] for row in (*grid.body, *grid.foot)
    ]
    widths = [max(3, *map(len, column)) for column in zip(head, *rows, strict=True)]
    rule = [":" + "-" * (widths[0] - 1), *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = [
        f"| {' | '.join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])} |"
        for row in (head, rule, *rows)
    ]
    return "\n".join([*lines, "", _markdown(" ".join(notes))]) + "\n"


def write_word(grid: Grid, notes: Sequence[str], file: IO[bytes]) -> None:
    import docx
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(1)
    rows = [row for section in grid for row in section]
    table = document.add_table(len(rows), len(rows[0]))
    # A long label may wrap, but a figure may not.
    label, *figures = (0.2 + 0.075 * max(map(len, column)) for column in zip(*rows, strict=True))
    inches = [min(label, max(_PAGE_INCHES - sum(figures), 1.3)), *figures]
    widths = [Inches(width * min(1, _PAGE_INCHES / sum(inches))) for width in inches]
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    rules = {0, len(grid.head), len(grid.head) + len(grid.body)}
    for i, (row, written) in enumerate(zip(rows, table.rows, strict=True)):
        for j, (text, cell) in enumerate(zip(row, written.cells, strict=True)):
            cell.width, paragraph = widths[j], cell.paragraphs[0]
            is_figure = j > 0 and i >= len(grid.head)
            paragraph.add_run(one_line(text.replace("-", "\u2212") if is_figure else text)).font.size = Pt(10)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if j else WD_ALIGN_PARAGRAPH.LEFT
            paragraph.paragraph_format.space_after = Pt(0)
            _draw_rules(cell, ["top"] * (i in rules) + ["bottom"] * (i == len(rows) - 1))
            # Beside a label that wraps, an estimate must still stand just above its sd.
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
    document.add_paragraph().add_run(one_line(" ".join(notes))).font.size = Pt(9)
    document.save(file)


def _draw_rules(cell: Any, sides: Sequence[str]) -> None:
    """python-docx has no call for a cell's borders, so they are written as XML."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    lines = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
    if lines:
        cell._tc.get_or_add_tcPr().append(parse_xml(f"<w:tcBorders {nsdecls('w')}>{lines}</w:tcBorders>"))
