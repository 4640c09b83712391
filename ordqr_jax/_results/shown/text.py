"""Sentences that the terminal and the report share."""


def crossing_as_text(share: float) -> str:
    return f"The predicted quantiles cross in {100 * share:.3g}% of the rows."


def selection_as_text(names: list[str]) -> str:
    return f"Selected, as their intervals exclude zero: {', '.join(names) or 'none'}"


OVER_GROUPS = "Effects average over the population of groups, unless they name a group."
