"""The tables that the command prints and the report shows, from the records that `--json` prints."""

from collections.abc import Sequence
from typing import Any

from ordqr_jax._results.shown.estimates import figure, in_full, sweep
from ordqr_jax._results.shown.grid import Row
from ordqr_jax._results.shown.text import selection_as_text

Fits = Sequence[dict[str, Any]]

# The label, the place in a fit's record, and the format.
_EVIDENCE = [
    ("log marginal likelihood", "log_marginal_likelihood", "estimate", ".2f"),
    ("  its se", "log_marginal_likelihood", "se", ".3f"),
    ("DIC", "dic", "dic", ".1f"),
    ("  p_D", "dic", "p_d", ".1f"),
]


def evidence_rows(fits: Fits) -> list[Row]:
    """Rows with a figure for each quantile."""
    return [
        [label, *(figure(fit[key][part], form) for fit in fits)]
        for label, key, part, form in _EVIDENCE
        if fits[0][key]
    ]


def sampling_rows(fits: Fits) -> list[Row]:
    rows: list[Row] = [["acceptance", *(figure(fit["acceptance"], ".2f") for fit in fits)]]
    if any(fit["divergences"] for fit in fits):
        rows.append(["divergences", *(figure(fit["divergences"], ",") for fit in fits)])
    return rows


def selection_lines(fits: Fits) -> list[str]:
    return [
        (f"Quantile {fit['quantile']:g}. " if len(fits) > 1 else "") + selection_as_text(fit["selected"])
        for fit in fits
        if fit["selected"] is not None
    ]


def _parts(fits: Fits, columns: list[Any], narrow: bool, centre: str = "mean") -> list[Any]:
    interval = fits[0]["interval"]
    if len(fits) == 1:
        return [in_full(columns[0], interval, centre=centre)]
    return sweep([fit["quantile"] for fit in fits], columns, interval, narrow=narrow)


def effect_parts(fits: Fits, narrow: bool = True) -> list[Any]:
    def name(row: dict[str, Any]) -> tuple[str, str]:
        return row["name"] + (f", on {row['outcome']}" if "outcome" in row else ""), str(row["level"])

    return _parts(fits, [{name(row): row for row in fit["effects"]} for fit in fits], narrow)


def group_parts(fits: Fits, narrow: bool = True) -> list[Any]:
    def name(row: dict[str, Any]) -> tuple[str, str]:
        return f"{row['grouping']}: {row['effect']}", str(row["group"])

    return _parts(fits, [{name(row): row for row in fit["group_effects"]} for fit in fits], narrow)


def bootstrap_parts(fits: Fits, narrow: bool = True) -> list[Any]:
    columns = [
        {("", row["name"]): row | {"mean": row["estimate"]} for row in fit["bootstrap"]} for fit in fits
    ]
    return _parts(fits, columns, narrow, "estimate")
