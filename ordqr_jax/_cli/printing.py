"""Results as plain text, which is the same in a terminal, a pipe and a log."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from ordqr_jax._results.shown.text import HEADINGS, as_text, crossing_as_text, selection_as_text

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Labels come from files, and must not be able to steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match.group())[1:-1], text)


def _cell(value: Any, column: str) -> str:
    return printable(as_text(value, column)).replace("\n", " ")


def table(rows: Sequence[dict[str, Any]], columns: Iterable[str] | None = None) -> str:
    """Text to the left and numbers to the right."""
    rendered = []
    for column in columns or rows[0]:
        cells = [HEADINGS.get(column, column), *(_cell(row.get(column), column) for row in rows)]
        align = str.ljust if any(isinstance(row.get(column), str) for row in rows) else str.rjust
        width = max(map(len, cells))
        rendered.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*rendered, strict=True))


def _figure(value: float | None, digits: int) -> str:
    return "not available" if value is None else f"{value:.{digits}f}"


def result_as_text(result: dict[str, Any]) -> str:
    fits = result["fits"]
    lines = list(fits[0]["read"])
    for fit in fits:
        level = "" if fit["quantile"] is None else f" {fit['quantile']:g}"
        lines += [
            "",
            f"Model: {fit['model']}{level}. Sampler: {fit['method']}, {fit['chains']:,} chains of "
            f"{fit['draws']:,} draws, acceptance {_figure(fit['acceptance'], 2)}"
            + (". NOT CONVERGED" if not fit["converged"] else ""),
            table(fit["parameters"], [column for column in fit["parameters"][0] if column != "ess_tail"]),
        ]
        if fit["selected"] is not None:
            lines.append(selection_as_text(fit["selected"]))
        if marginal := fit["log_marginal_likelihood"]:
            estimate, se = _figure(marginal["estimate"], 2), _figure(marginal["se"], 3)
            lines.append(f"Log marginal likelihood: {estimate} (se {se})")
        if dic := fit["dic"]:
            lines.append(f"DIC: {_figure(dic['dic'], 1)} (p_D {_figure(dic['p_d'], 1)})")
        lines += dict.fromkeys(fit["undefined"].values())
        if fit["bootstrap"]:
            lines += ["", "Ratios of posterior means, over bootstrap resamples", table(fit["bootstrap"])]
        if fit["effects"]:
            lines += ["", "Average change in each level's probability", table(fit["effects"])]
    if result.get("crossing") is not None:
        lines += ["", crossing_as_text(result["crossing"])]
    if "seconds" in result:
        lines += ["", "Seconds: {compile:.2f} compiling, {sample:.3f} sampling".format(**result["seconds"])]
    return printable("\n".join(lines))
