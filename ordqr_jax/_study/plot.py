"""The plot of a study's table: a panel for each figure, a line for each cell, a colour for each parameter."""

from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._results.shown.figures import GREY, Figure, panels, plain

# Each figure's title, and the value that it should have.
_PANELS = {
    "bias": ("Bias", 0.0),
    "rmse": ("RMSE", None),
    "coverage": ("Coverage of 95% intervals", 0.95),
    "width": ("Interval width", None),
    "selected": ("Share selected", None),
    "ess": ("ESS", None),
}
# One for each colour.
_MAX_PARAMETERS = 10
_MAX_INCHES = 60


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

    keys = [key for key in ("design", "estimator", "quantile") if table[key].nunique(dropna=False) > 1]
    line = table.groupby(keys or ["design"], sort=False, dropna=False).ngroup()
    labels = [
        "\n".join(
            f"p = {value:g}" if key == "quantile" else plain(value, 60) for key, value in row.dropna().items()
        )
        for _, row in table.loc[~line.duplicated(), keys or ["design"]].iterrows()
    ]
    height = min(1.5 + len(labels) * max(0.17 * len(keys), 0.07 * len(parameters), 0.3), _MAX_INCHES)
    figure, axes = panels(len(_PANELS), columns=len(_PANELS), size=(2.7, height), sharey=True)
    for panel, (column, (title, ideal)) in zip(axes, _PANELS.items(), strict=True):
        for i, name in enumerate(parameters):
            rows = table[table["parameter"] == name]
            place = line[rows.index] + 0.8 * ((i + 0.5) / len(parameters) - 0.5)
            style: dict[str, Any] = {"fmt": "o", "markersize": 3, "elinewidth": 1, "color": f"C{i}"}
            panel.errorbar(rows[column], place, xerr=2 * rows[f"{column}_se"].fillna(0), **style)
        if ideal is not None:
            panel.axvline(ideal, color=GREY, linewidth=0.8)
        across = panel.get_yaxis_transform()
        panel.hlines(np.arange(1, len(labels)) - 0.5, 0, 1, transform=across, color="#dddddd", linewidth=0.5)
        panel.set_title(title, fontsize="medium")
    axes[0].set_yticks(range(len(labels)), labels)
    axes[0].set_ylim(len(labels) - 0.5, -0.5)
    legend = [plain(name) for name in parameters]
    marks: list[Any] = axes[0].containers
    figure.legend(marks, legend, loc="outside upper center", ncols=_MAX_PARAMETERS, frameon=False)
    return figure
