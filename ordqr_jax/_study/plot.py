"""The plot of a study's table: a panel for each figure, a line for each cell, a colour for each parameter."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._results.shown.figures import GREY, Figure, panels, plain, wrapped

# Each figure's title, and the value that it should have.
_PANELS = {
    "bias": ("Bias", 0.0),
    "rmse": ("RMSE", None),
    "coverage": ("Coverage of 95% intervals", 0.95),
    "width": ("Interval width", None),
    "selected": ("Share selected", None),
    "ess": ("ESS", None),
}
# There are ten colours.
_MAX_PARAMETERS = 10
# Sizes in inches. A line and a letter are those of a small label.
_PANEL_WIDTH, _MAX_HEIGHT, _LINE, _LETTER, _MARK = 2.3, 200, 0.16, 0.075, 0.06
_LETTERS_IN_LINE = 44


def plot(table: pd.DataFrame, parameters: Any) -> Figure:
    names = list(dict.fromkeys(table["parameter"]))
    if parameters is None:
        # Each cell's first parameters, so that no estimator is left out; those with a true value go first.
        known = table[table["truth"].notna()] if table["truth"].notna().any() else table
        place = known.groupby(["design", "estimator", "quantile"], dropna=False).cumcount()
        first = set(known["parameter"][place.sort_values(kind="stable").index].unique()[:_MAX_PARAMETERS])
        parameters = [name for name in names if name in first]
    parameters = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in parameters or [""]:
        if name not in names:
            raise InputError(f"The study has no parameter {name!r}. {suggestion(str(name), names)}")

    line = table.groupby(["design", "estimator", "quantile"], sort=False, dropna=False).ngroup()
    cells = table[~line.duplicated()]
    labels = _labels(cells)
    # Each cell is as tall as its label and its marks need.
    heights = np.array(
        [max(_LINE * (label.count("\n") + 1.4), _MARK * (len(parameters) + 1)) for label in labels]
    )
    edges = np.append(0, np.cumsum(heights))
    middles = edges[:-1] + heights / 2
    shown = np.arange(len(labels))
    if edges[-1] > _MAX_HEIGHT:
        # The cells are squeezed, so only some are named, and each of those in full.
        labels = _labels(cells, whole=True)
        needed = _LINE * (max(label.count("\n") for label in labels) + 1.4) * edges[-1] / _MAX_HEIGHT
        step = math.ceil(needed / heights.min())
        shown = shown[step // 2 :: step]

    legend = [plain(name) for name in parameters]
    label_width = _LETTER * max(len(part) for label in labels for part in label.split("\n"))
    width = _PANEL_WIDTH * len(_PANELS) + label_width
    in_row = max(1, int(width / (0.9 + 1.3 * _LETTER * max(map(len, legend)))))
    figure, axes = panels(len(_PANELS), columns=len(_PANELS), sharey=True)
    figure.set_size_inches(
        width, np.clip(edges[-1], 1, _MAX_HEIGHT) + 1 + 0.25 * math.ceil(len(legend) / in_row)
    )
    for panel, (column, (title, ideal)) in zip(axes, _PANELS.items(), strict=True):
        for i, name in enumerate(parameters):
            rows = table[table["parameter"] == name]
            cell = line[rows.index].to_numpy()
            place = middles[cell] + 0.8 * heights[cell] * ((i + 0.5) / len(parameters) - 0.5)
            style: dict[str, Any] = {"fmt": "o", "markersize": 3, "elinewidth": 1, "color": f"C{i}"}
            panel.errorbar(rows[column], place, xerr=2 * rows[f"{column}_se"].fillna(0), **style)
        if ideal is not None:
            panel.axvline(ideal, color=GREY, linewidth=0.8)
        across = panel.get_yaxis_transform()
        panel.hlines(edges[1:-1], 0, 1, transform=across, color="#dddddd", linewidth=0.5)
        panel.set_title(title, fontsize="medium")
        panel.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], min_n_ticks=2))
        # Each tick is written out in full, with no shared offset or power of ten in a corner.
        panel.xaxis.set_major_formatter("{x:zg}")
        if column in ("coverage", "selected"):
            low = min(panel.get_xlim()[0], 0.9) if column == "coverage" else -0.03
            panel.set_xlim(low, 1 + 0.03 * (1 - low))
        panel.tick_params(axis="y", length=0)
        # The foot of a tall figure is out of sight from its head.
        panel.tick_params(axis="x", labeltop=edges[-1] > 8)
    axes[0].set_yticks(middles[shown], [labels[i] for i in shown])
    axes[0].set_ylim(edges[-1], 0)
    marks: list[Any] = axes[0].containers
    figure.legend(marks, legend, loc="outside upper center", ncols=in_row, frameon=False)
    return figure


def _labels(cells: pd.DataFrame, whole: bool = False) -> list[str]:
    """What sets each cell apart. In a run of quantiles, only the first names its design and estimator."""
    keys = [key for key in ("design", "estimator") if cells[key].nunique() > 1]
    several_quantiles = cells["quantile"].nunique(dropna=False) > 1
    labels, previous = [], None
    for cell in cells.to_dict("records"):
        names = [cell[key] for key in keys or ([] if several_quantiles else ["design"])]
        lines = [wrapped(name, _LETTERS_IN_LINE) for name in names if whole or names != previous]
        if several_quantiles and not math.isnan(cell["quantile"]):
            lines.append(f"p = {cell['quantile']:g}")
        labels.append("\n".join(lines))
        previous = names
    return labels
