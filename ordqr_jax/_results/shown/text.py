"""How figures read, in the terminal and in the report."""

from typing import Any

HEADINGS = {"lower": "2.5%", "upper": "97.5%"}
_FORMATS = {
    **dict.fromkeys(["quantile", "level"], ".15g"),
    **dict.fromkeys(["log_marginal_likelihood", "acceptance"], ".2f"),
    **dict.fromkeys(["inefficiency", "dic", "p_d", "deviance"], ".1f"),
    **dict.fromkeys(["ess_bulk", "ess_tail"], ".0f"),
    "r_hat": ".3f",
    "mcse": ".2g",
}


def as_text(value: Any, column: str) -> str:
    if value is None or value != value:
        return "-"
    if isinstance(value, float):
        return format(value, _FORMATS.get(column, ".4f" if 0.001 <= abs(value) < 1e5 or not value else ".3g"))
    return str(value)


def crossing_as_text(share: float) -> str:
    return f"The predicted quantiles cross in {100 * share:.3g}% of the rows."


def selection_as_text(names: list[str]) -> str:
    return f"Selected, as their intervals exclude zero: {', '.join(names) or 'none'}"
