"""Estimates as grids: one fit's in full, or several fits' or quantiles' side by side.

An estimate is a mapping with `mean`, `sd`, `lower` and `upper`. Its row is named by a heading, which may be
empty, and a label.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ordqr_jax._results.computed.intervals import percent, tails
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.grid import Grid, Row, fits_the_width

RowName = tuple[str, str]
Estimates = Mapping[RowName, Mapping[str, Any]]

# The formats of the checks on convergence.
CHECKS = {"ess_bulk": ".0f", "r_hat": ".3f"}
_FEWEST_DECIMALS, _MOST_DECIMALS = 2, 7
_LARGEST_PLAIN = 1e8
_CUTPOINT = re.compile(r"(?:(.*)\|)?cutpoint\[(\d+)\]", re.DOTALL)


def parameter_labels(posterior: Posterior, cutpoint: str = "{name}: {levels}") -> dict[str, str]:
    """What a printed table calls each parameter that it shows.

    The block "delta" is left out, as it only restates the cut-points for the samplers and the prior.
    """
    blocks = posterior.model.blocks
    levels = {outcome.name: outcome.levels for outcome in posterior.design.outcomes}
    labels = {name: name for block, names in blocks.items() if block != "delta" for name in names}
    for name in blocks.get("cutpoint", ()):
        if found := _CUTPOINT.fullmatch(name):
            own, j = levels[found[1] or next(iter(levels))], int(found[2])
            outcome = f"{found[1]}|" if found[1] else ""
            labels[name] = cutpoint.format(name=name, outcome=outcome, levels=f"{own[j - 1]} | {own[j]}")
    return labels


def shared_format(columns: Iterable[Estimates]) -> str:
    """One format for all the figures, which shows two digits of every parameter's sd.

    Rows under one heading are in the same units, and the largest of their sds is the one that counts.
    """
    sds: dict[Any, float] = {}
    largest = 0.0
    for column in columns:
        for (heading, label), estimate in column.items():
            if estimate["sd"] and math.isfinite(estimate["sd"]):
                sds[heading or label] = max(sds.get(heading or label, 0), estimate["sd"])
                largest = max(largest, abs(estimate["mean"]), estimate["sd"])
    decimals = max(1 - math.floor(math.log10(min(sds.values(), default=1))), _FEWEST_DECIMALS)
    return f"z.{decimals}f" if decimals <= _MOST_DECIMALS and largest < _LARGEST_PLAIN else "z.3e"


def figure(value: Any, form: str) -> str:
    return "-" if value is None or value != value else format(value, form)


def _under_headings(rows: Iterable[tuple[RowName, list[list[str]]]]) -> Iterator[Row]:
    last = ""
    for (heading, label), lines in rows:
        if heading and heading != last:
            yield [heading, *[""] * len(lines[0])]
        last = heading
        yield ["  " * bool(heading) + label, *lines[0]]
        yield from (["", *line] for line in lines[1:])


def in_full(estimates: Estimates, interval: float, extra: Sequence[str] = (), centre: str = "mean") -> Grid:
    """One row for each estimate, with its sd, its interval and the `extra` columns."""
    form = shared_format([estimates])
    rows = (
        (
            name,
            [
                [figure(one[key], form) for key in ("mean", "sd", "lower", "upper")]
                + [figure(one[key], CHECKS[key]) for key in extra]
            ],
        )
        for name, one in estimates.items()
    )
    return Grid([["", centre, "sd", *map(percent, tails(interval)), *extra]], list(_under_headings(rows)))


def side_by_side(
    columns: Sequence[Estimates], beneath: str, form: str, names: Iterable[RowName]
) -> list[Row]:
    """Two lines for each name: the mean, and beneath it the "sd" or the "interval"."""

    def cells(one: Mapping[str, Any] | None) -> tuple[str, str]:
        if one is None:
            return "", ""
        mean, sd, lower, upper = (figure(one[key], form) for key in ("mean", "sd", "lower", "upper"))
        return mean, f"({sd})" if beneath == "sd" else f"[{lower}, {upper}]"

    pairs = ((name, zip(*(cells(column.get(name)) for column in columns), strict=True)) for name in names)
    return list(_under_headings((name, list(map(list, lines))) for name, lines in pairs))


def what_is_beneath(beneath: str, interval: float) -> str:
    return "sds in parentheses" if beneath == "sd" else f"{percent(interval)} intervals in brackets"


def sweep(
    quantiles: Sequence[Any],
    columns: Sequence[Estimates],
    interval: float,
    foot: Sequence[Row] = (),
    narrow: bool = True,
) -> list[Any]:
    """A column for each quantile, and a line of explanation. If `narrow`, intervals give way to sds."""
    head, form = [["quantile", *(f"{quantile:g}" for quantile in quantiles)]], shared_format(columns)
    for beneath in ("interval", "sd"):
        grid = Grid(head, side_by_side(columns, beneath, form, columns[0]), foot)
        if not narrow or fits_the_width(grid):
            break
    return [grid, f"Estimates, with {what_is_beneath(beneath, interval)}."]
