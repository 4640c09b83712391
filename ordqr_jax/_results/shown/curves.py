"""The plot of each level's probability along a covariate."""

from typing import Any

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ordqr_jax._results.computed.changes import column_named, is_discrete
from ordqr_jax._results.computed.intervals import percent
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.figures import (
    BLUE,
    MOST_IN_LEGEND,
    MOST_PANELS,
    QUANTILE_COLOURS,
    Figure,
    panels,
    plain,
    quantile_key,
    title,
    wrapped,
    zero_line,
)

_GROUP_COLOURS = colormaps["tab10"]
_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))]


def _split(table: pd.DataFrame, keys: list[str]) -> dict[tuple, pd.DataFrame]:
    """The table's rows for each combination of those keys that it has, in order of appearance."""
    keys = [key for key in keys if key in table]
    return dict(list(table.groupby(keys, sort=False))) if keys else {(): table}


def plot(
    posterior: Posterior, curves: pd.DataFrame, along: str, by: str | None, contrast: bool, interval: float
) -> Figure:
    """From the table of `Fit.curves`. Colours tell quantiles apart if there are several, and else groups."""
    design, table, sweep = posterior.design, curves.reset_index(), len(posterior.quantiles) > 1
    along = column_named(along, design.covariates, "covariate of the model")
    values = table["value"].unique()
    discrete = is_discrete(design, along) or not pd.api.types.is_numeric_dtype(table["value"])
    table["place"] = pd.factorize(table["value"])[0] if discrete else table["value"]
    by_panel = _split(table, ["outcome", "level", *["group"] * sweep])
    shown = list(by_panel.items())[:MOST_PANELS]
    size = (3.2, 2.4 + 0.9 * (discrete and max(len(str(value)) for value in values) > 6))
    figure, axes = panels(len(shown), 4 if len(shown) > 6 else 3, size, sharey=True)
    for panel, (_, part) in zip(axes, shown, strict=True):
        lines, handles = _split(part, ["quantile" if sweep else "group"]), []
        for i, (key, line) in enumerate(lines.items()):
            colour = QUANTILE_COLOURS(key[0]) if sweep else _GROUP_COLOURS(i % 10) if by else BLUE
            line = line.sort_values("place")
            if discrete:
                handles.append(_points(panel, line, (i - (len(lines) - 1) / 2) * 0.5 / len(lines), colour))
            else:
                dashes = "-" if sweep else _DASHES[i % len(_DASHES)]
                handles.append(_band(panel, line, colour, dashes, len(lines)))
        first = part.head(1).to_dict("records")[0]
        heading = wrapped(f"{first.get('outcome', design.outcomes[0].name)} = {first['level']}", 30)
        group = "\n" + wrapped(f"{by}: {first['group']}", 30) if sweep and by else ""
        panel.set_title(heading + group, fontsize="medium")
        if discrete:
            slanted: Any = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if size[1] > 3 else {}
            panel.set_xticks(range(len(values)), [plain(value, 24) for value in values], **slanted)
            panel.set_xlim(-0.5, len(values) - 0.5)
        if contrast:
            zero_line(panel.axhline)
    if not contrast:
        axes[0].set_ylim(bottom=0)
    quantile_key(figure, axes, posterior.quantiles, handles)
    if by and not sweep:
        labels = [wrapped(key[0], 24) for key in lines]
        figure.legend(handles, labels, title=wrapped(by, 24), loc="outside right center", frameon=False)
    figure.supxlabel(wrapped(along, 60), fontsize="medium")
    figure.supylabel("difference in probability" if contrast else "probability", fontsize="medium")
    title(figure, f"Average probabilities with {percent(interval)} intervals", len(shown), len(by_panel))
    return figure


def _points(panel: Axes, line: pd.DataFrame, offset: float, colour: Any) -> Line2D:
    panel.vlines(line["place"] + offset, line["lower"], line["upper"], colors=[colour], linewidth=1.2)
    return panel.plot(line["place"] + offset, line["mean"], "o", color=colour, markersize=3.5)[0]


def _band(panel: Axes, line: pd.DataFrame, colour: Any, dashes: Any, count: int) -> Line2D:
    # Many bands on top of each other must stay pale enough to show their lines.
    alpha = 0.2 * min(1, MOST_IN_LEGEND / count)
    panel.fill_between(line["place"], line["lower"], line["upper"], color=colour, alpha=alpha, linewidth=0)
    marker = "o" if len(line) == 1 else ""
    return panel.plot(
        line["place"], line["mean"], color=colour, linestyle=dashes, marker=marker, linewidth=1.3
    )[0]
