"""How a study reads in a terminal and in a notebook: a small table for each cell."""

import html
import math
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_FIGURES = ("truth", "estimate", "bias", "rmse", "coverage", "width", "selected", "ess")
# The other figures get as many decimals as their Monte Carlo errors warrant.
_DECIMALS = {"coverage": 3, "selected": 3, "ess": 0, "true_positives": 2, "false_positives": 2}
_TOTALS = {"apmse": "APMSE", "true_positives": "true positives", "false_positives": "false positives"}


class _Cell(NamedTuple):
    heading: str
    counts: str
    rows: pd.DataFrame
    totals: str


def as_text(
    table: pd.DataFrame, cells: pd.DataFrame, width: int | None = None, most: int | None = None
) -> str:
    """The first `most` cells. A table that is wider than `width` gives up its least needed figures."""

    def wrapped(line: str) -> str:
        return textwrap.fill(line, width) if width else line

    lines = []
    for cell in _cells(table, cells[:most]):
        for columns in _layouts(cell.rows):
            body = _aligned(columns)
            if width is None or len(body[0]) <= width:
                break
        lines += [wrapped(cell.heading), wrapped(cell.counts), *body]
        lines += [wrapped(cell.totals), ""] if cell.totals else [""]
    return "\n".join([*lines, *map(wrapped, _notes(table, cells, most))])


def as_html(table: pd.DataFrame, cells: pd.DataFrame, most: int | None = None) -> str:
    parts = []
    for cell in _cells(table, cells[:most]):
        parts += [
            f"<p><b>{html.escape(cell.heading)}</b><br>{html.escape(cell.counts)}</p>",
            _html_table(next(_layouts(cell.rows))),
            f"<p>{cell.totals}</p>" if cell.totals else "",
        ]
    notes = html.escape(" ".join(_notes(table, cells, most)))
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}<p><small>{notes}</small></p></div>'


def _html_table(columns: dict[str, list[str]]) -> str:
    def row(tag: str, entries: Any) -> str:
        first, *rest = map(html.escape, entries)
        numbers = "".join(
            f'<{tag} style="text-align:right;white-space:nowrap">{text}</{tag}>' for text in rest
        )
        return f'<tr><th style="text-align:left">{first}</th>{numbers}</tr>'

    body = "".join(row("td", entries) for entries in zip(*columns.values(), strict=True))
    return f"<table><thead>{row('th', columns)}</thead><tbody>{body}</tbody></table>"


def _cells(table: pd.DataFrame, cells: pd.DataFrame) -> Iterator[_Cell]:
    by_cell = table.groupby(["design", "estimator", "quantile"], sort=False, dropna=False).ngroup()
    for number, cell in enumerate(cells.to_dict("records")):
        quantile = "" if math.isnan(cell["quantile"]) else f" | quantile {cell['quantile']:g}"
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in cell["failures"].items())
        counts = f"Replications: {cell['n_used']:,} used, {cell['n_failed']:,} failed"
        totals = ", ".join(
            f"{label} {_column(cells.iloc[[number]], name, True)[0]}"
            for name, label in _TOTALS.items()
            if math.isfinite(cell[name])
        )
        yield _Cell(
            _inert(f"{cell['design']} | {cell['estimator']}{quantile}"),
            f"{counts} ({reasons})" if reasons else counts,
            table[by_cell == number],
            totals and f"Over the slopes: {totals}",
        )


def _layouts(rows: pd.DataFrame) -> Iterator[dict[str, list[str]]]:
    """A cell's columns as text, from the fullest choice to the narrowest."""
    # The truth and the bias together give the estimate.
    spare = "estimate" if rows["truth"].notna().all() else "rmse"
    for left_out, with_errors in [
        ((), _FIGURES[1:]),
        ((), ("bias", "coverage")),
        ((spare, "ess"), ("bias", "coverage")),
        ((spare, "ess"), ("coverage",)),
        ((spare, "ess"), ()),
    ]:
        figures = {
            name: _column(rows, name, name in with_errors) for name in _FIGURES if name not in left_out
        }
        yield {"parameter": list(map(_inert, rows["parameter"]))} | figures


def _column(rows: pd.DataFrame, name: str, with_error: bool) -> list[str]:
    """The numbers of a column share their decimals. True values get those of the estimates."""
    values, errors = (
        rows[key].to_numpy(float) for key in (name, "estimate_se" if name == "truth" else f"{name}_se")
    )
    decimals = _DECIMALS.get(name, _decimals(values, errors))
    return [
        f"{value:z.{decimals}f}" + (f" ({error:.{decimals}f})" if with_error and math.isfinite(error) else "")
        if math.isfinite(value)
        else "-"
        for value, error in zip(values, errors, strict=True)
    ]


def _decimals(values: np.ndarray, errors: np.ndarray) -> int:
    """Two digits of the largest error and one of the smallest. Without errors, three of the values."""
    for sizes in (errors, np.abs(values) / 10):
        if len(exponents := np.floor(np.log10(sizes[np.isfinite(sizes) & (sizes > 0)]))):
            return int(np.clip(max(1 - exponents.max(), -exponents.min()), 0, 8))
    return 0


def _aligned(columns: dict[str, list[str]]) -> list[str]:
    padded: list[list[str]] = []
    for heading, entries in columns.items():
        width, align = max(map(len, [heading, *entries])), str.rjust if padded else str.ljust
        padded.append([align(entry, width) for entry in [heading, *entries]])
    return ["  ".join(line) for line in zip(*padded, strict=True)]


def _notes(table: pd.DataFrame, cells: pd.DataFrame, most: int | None) -> Iterator[str]:
    if most is not None and len(cells) > most:
        yield f"These are the first {most} of {len(cells):,} cells. `table` and `cells` hold them all."
    yield "Monte Carlo errors are in brackets. Intervals are 95%, and one that excludes 0 selects."
    if table["truth"].isna().any():
        yield "Where the design implies no true value, none is used. A config's `truth` can state one."


def _inert(name: str) -> str:
    """A user's name must not be able to steer the terminal, or to break a line of the table."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)
