"""The groups' effects in order, with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._results.computed.intervals import percent
from ordqr_jax._results.shown.figures import (
    BLUE,
    MOST_PANELS,
    Figure,
    panels,
    plain,
    title,
    wrapped,
    zero_line,
)

# More groups than the first go unnamed. Of more than the second, evenly spaced ranks are drawn.
_MOST_NAMED, _MOST_DRAWN = 40, 500


def plot(table: pd.DataFrame, interval: float) -> Figure:
    """`table` is that of `group_effects`. Each quantile, grouping and effect gets a panel."""
    parts: list[Any] = list(table.groupby(level=list(table.index.names[:-1]), sort=False))
    named = max((len(part) for _, part in parts if len(part) <= _MOST_NAMED), default=0)
    figure, axes = panels(min(len(parts), MOST_PANELS), size=(4.2, max(3.0, 1 + 0.16 * named)))
    for panel, ((*quantile, grouping, effect), part) in zip(axes, parts, strict=False):
        ranks = np.unique(np.linspace(0, len(part) - 1, _MOST_DRAWN).round().astype(int))
        shown, is_named = part.sort_values("mean").iloc[ranks], len(part) <= _MOST_NAMED
        width, alpha = (1.3, 1.0) if is_named else (0.6, 0.4)
        panel.hlines(ranks + 1, shown["lower"], shown["upper"], colors=BLUE, linewidth=width, alpha=alpha)
        panel.plot(shown["mean"], ranks + 1, "o", color=BLUE, markersize=4 if is_named else 1.2)
        zero_line(panel.axvline)
        if is_named:
            panel.set_yticks(ranks + 1, [plain(label, 24) for label in shown.index.get_level_values("group")])
        else:
            panel.set_ylabel("rank" + f" ({len(ranks)} of {len(part):,} shown)" * (len(ranks) < len(part)))
        at = f", quantile {quantile[0]:g}" if quantile else ""
        panel.set_title(wrapped(f"{grouping}: {effect}{at}"), fontsize="medium")
    figure.supxlabel(f"effect on the latent scale, with its {percent(interval)} interval", fontsize="medium")
    title(figure, "Group effects", len(axes), len(parts))
    return figure
