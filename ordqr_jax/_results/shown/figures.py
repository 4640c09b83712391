"""What every plot shares. It imports matplotlib, so import it only when a plot is asked for."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

BLUE, GREY = "#1f6396", "#777777"
# Viridis without its yellow end, which is faint on white.
QUANTILE_COLOURS = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.85, 256)))
MOST_PANELS = 36
MOST_IN_LEGEND = 5


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows without pyplot, which would keep it alive and need a backend."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plain(label: Any, longest: int = 40) -> str:
    """A user's label as matplotlib will show it literally: on one line, and never as mathematics."""
    return _one_line(label, longest).replace("$", r"\$")


def wrapped(label: Any, width: int = 32) -> str:
    """As `plain`, on as many lines as a long title needs."""
    lines = textwrap.wrap(_one_line(label, 4 * width), width, break_on_hyphens=False)
    return "\n".join(plain(line, width) for line in lines)


def _one_line(label: Any, longest: int) -> str:
    text = "".join(character if character.isprintable() else " " for character in str(label))
    if len(text) <= longest:
        return text
    # The end is kept because it often tells labels apart, as in `question[T.Yes]`.
    return f"{text[: longest // 2]}\u2026{text[-(longest // 2 - 1) :]}"


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.2, 2.4), **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A grid of `count` axes, each of about `size` inches."""
    columns = 2 if count == 4 and columns == 3 else min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(columns * size[0], 5.0), rows * size[1] + 0.7), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize="small")
    return figure, axes[:count]


def title(figure: Figure, text: str, shown: int, available: int, which: str = "first") -> None:
    figure.suptitle(text + f" (the {which} {shown} of {available:,})" * (shown < available), fontsize="large")


def zero_line(line: Any) -> None:
    line(0, color=GREY, linewidth=0.7, linestyle="--", zorder=0)


def quantile_key(figure: Figure, axes: list[Axes], quantiles: Sequence[Any], handles: list[Any]) -> None:
    """Say which colour is which quantile."""
    if len(quantiles) > MOST_IN_LEGEND:
        scale = ScalarMappable(Normalize(0, 1), QUANTILE_COLOURS)
        figure.colorbar(scale, ax=axes, label="quantile", shrink=0.6, aspect=30)
    elif len(quantiles) > 1:
        labels = [f"{quantile:g}" for quantile in quantiles]
        figure.legend(handles, labels, title="quantile", loc="outside right center", frameon=False)


def as_svg(figure: matplotlib.figure.Figure) -> bytes:
    """The same bytes for the same figure, with text left to the viewer, whose fonts know more scripts."""
    picture = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ordqr"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="svg", metadata={"Date": None})
    return picture.getvalue()
