"""What `ordqr study` does."""

import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from ordqr_jax._cli import printing
from ordqr_jax._results.stored.files import atomic_path
from ordqr_jax._study import store, study
from ordqr_jax._study.result import KEYS, Study

# The decimals of each figure, which is printed with its Monte Carlo error. None follows that error.
_FIGURES = {
    "estimate": None,
    "bias": None,
    "rmse": None,
    "coverage": 3,
    "width": None,
    "selected": 3,
    "ess": 0,
}
_TOTALS = {"apmse": "APMSE", "true_positives": "true positives", "false_positives": "false positives"}


def run(table: dict[str, Any], out: Path, *, as_json: bool, scheduler: str | None) -> None:
    try:
        result = study(table, out, client=scheduler)
    except KeyboardInterrupt:
        print("Interrupted. Finished chunks are kept, and the same command resumes.", file=sys.stderr)
        sys.exit(130)
    rows, cells = _records(result.table), _records(result.cells)
    if as_json:
        top = {"replications": result._manifest["replications"], "seed": result._manifest["config"]["seed"]}
        print(json.dumps(top | {"table": rows, "cells": cells}, indent=1), flush=True)
    else:
        print(_as_text(rows, cells), flush=True)
    if failed := sum(cell["n_failed"] for cell in cells):
        print(
            f"Warning: {failed:,} of {failed + sum(cell['n_used'] for cell in cells):,} fits failed. "
            "The figures leave them out, which can bias them. Each cell has the counts by reason.",
            file=sys.stderr,
        )
    _write_plot(result)


def _write_plot(result: Study) -> None:
    from ordqr_jax._results.shown.figures import as_svg

    picture = as_svg(result.plot())
    with atomic_path(result._folder / store.PLOT) as partial:
        partial.write_bytes(picture)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    table = table.replace([float("inf"), -float("inf")], float("nan"))
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _with_error(row: dict[str, Any], name: str, decimals: int | None = None) -> str:
    value, error = row[name], row[f"{name}_se"]
    if value is None:
        return "-"
    if decimals is None:
        # Two digits of the error, within reason.
        exponent = int(f"{error or value:e}".partition("e")[2])
        decimals = min(max(1 - exponent, 0), 8)
    return f"{value: .{decimals}f}" + ("" if error is None else f" ({error:.{decimals}f})")


def _as_text(rows: list[dict[str, Any]], cells: list[dict[str, Any]]) -> str:
    by_cell: dict[tuple, list[dict[str, Any]]] = {}
    for row in rows:
        shown = {name: _with_error(row, name, decimals) for name, decimals in _FIGURES.items()}
        key = tuple(row[key] for key in KEYS)
        by_cell.setdefault(key, []).append({"parameter": row["parameter"], "truth": row["truth"], **shown})
    lines = []
    for cell, parameters in zip(cells, by_cell.values(), strict=True):
        level = "" if cell["quantile"] is None else f" | quantile {cell['quantile']:g}"
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in cell["failures"].items())
        lines += [
            f"{cell['design']} | {cell['estimator']}{level}",
            f"Replications: {cell['n_used']:,} used, {cell['n_failed']:,} failed"
            + f" ({reasons})" * bool(reasons),
            printing.table(parameters),
        ]
        if totals := [
            f"{label} {_with_error(cell, name).strip()}"
            for name, label in _TOTALS.items()
            if cell[name] is not None
        ]:
            lines.append(f"Over the slopes: {', '.join(totals)}")
        lines.append("")
    lines.append("Monte Carlo errors are in brackets. Intervals are 95%, and one that excludes 0 selects.")
    if any(row["truth"] is None for row in rows):
        lines.append(
            "Where the design implies no true value, none is used. A config's `truth` can state one."
        )
    return printing.printable("\n".join(lines))
