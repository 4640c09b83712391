"""The plots of a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from ordqr_jax._data.formulas import INTERCEPT
from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._results.computed.effects import level_totals
from ordqr_jax._results.computed.tiles import thinned
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.figures import BLUE, GREY, Figure, panels, plain, wrapped

_MOST_PANELS = 36
_MOST_LINES = 150
_TRACE_CHAINS, _TRACE_POINTS = 4, 500
_MOST_IN_LEGEND = 5
# Viridis without its yellow end, which is faint on white.
_QUANTILE_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))


def _positions(asked: Any, names: Sequence[str]) -> list[int]:
    asked = [asked] if isinstance(asked, str) else list(asked)
    if not asked:
        raise InputError("The list of parameters is empty. Name some, or leave it out.")
    for name in asked:
        if name not in names:
            raise InputError(f"This plot has no parameter {name!r}. {suggestion(str(name), names)}")
    return [names.index(name) for name in asked]


def _title(figure: Figure, text: str, shown: int, available: int, which: str = "first") -> None:
    figure.suptitle(text + f" (the {which} {shown} of {available:,})" * (shown < available), fontsize="large")


def _label_rows(panel: Axes, labels: Sequence[Any]) -> None:
    """The labels down the vertical axis, in reading order."""
    panel.set_yticks(range(len(labels)), [plain(label, 60) for label in labels])
    panel.set_ylim(len(labels) - 0.5, -0.5)


def _intervals(
    panel: Axes, places: Any, mean: Any, lower: Any, upper: Any, colour: Any, size: float = 4
) -> Any:
    panel.hlines(places, lower, upper, colors=[colour], linewidth=size / 3)
    return panel.plot(mean, places, "o", color=colour, markersize=size)[0]


def _zero_line(line: Any) -> None:
    line(0, color=GREY, linewidth=0.7, linestyle="--", zorder=0)


def _by_quantile(figure: Figure, axes: list[Axes], quantiles: Sequence[Any], handles: list[Any]) -> None:
    """Say which colour is which quantile level."""
    if len(quantiles) > _MOST_IN_LEGEND:
        scale = ScalarMappable(Normalize(0, 1), _QUANTILE_COLOURS)
        figure.colorbar(scale, ax=axes, label="quantile level", shrink=0.6, aspect=30)
    elif len(quantiles) > 1:
        labels = [f"{quantile:g}" for quantile in quantiles]
        figure.legend(handles, labels, title="quantile", loc="outside right center", frameon=False)


def _dodged(quantiles: Sequence[Any]) -> list[tuple[float, Any, float]]:
    """Each quantile level's offset within a row, colour and marker size."""
    if len(quantiles) == 1:
        return [(0.0, BLUE, 4.0)]
    ranks = np.argsort(np.argsort(quantiles))
    offsets = (ranks - ranks.mean()) * 0.7 / len(ranks)
    size = 4.0 if len(ranks) <= _MOST_IN_LEGEND else 2.0
    return [(offset, _QUANTILE_COLOURS(q), size) for offset, q in zip(offsets, quantiles, strict=True)]


def _row_panels(count: int, rows: int, quantiles: int, **sharing: Any) -> tuple[Figure, list[Axes]]:
    height = min(0.9 + rows * min(0.2 + 0.05 * quantiles, 0.5), 20)
    return panels(count, size=(3.5 if count > 1 else 6.0, max(height, 1.8)), **sharing)


def trace(posterior: Posterior, parameters: Any, quantile: float | None) -> Figure:
    model, quantiles = posterior.model, posterior.quantiles
    chosen = _positions(model.identified if parameters is None else parameters, model.names)
    r_hat, available = np.nan_to_num(posterior.statistics["r_hat"], nan=np.inf), len(chosen)
    if quantile is None:
        level = int(r_hat[:, chosen].max(axis=1).argmax())
    elif matches := [i for i, q in enumerate(quantiles) if q is not None and np.isclose(q, quantile)]:
        level = matches[0]
    else:
        fitted = ", ".join(f"{q:g}" for q in quantiles if q is not None)
        remedy = f"Give one of {fitted}." if fitted else "Leave out `quantile`."
        raise InputError(f"The fit has no quantile level {quantile!r}. {remedy}")
    if parameters is None:
        chosen = sorted(sorted(chosen, key=lambda j: -r_hat[level, j])[:_MOST_PANELS])
    draws = posterior.run.draws[level, :_TRACE_CHAINS]
    steps = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    figure, axes = panels(len(chosen), size=(3.4, 1.7))
    for panel, j in zip(axes, chosen, strict=True):
        panel.plot(steps, draws[:, steps, j].T, linewidth=0.4, alpha=0.75)
        panel.set_title(wrapped(f"{model.names[j]} (R-hat {r_hat[level, j]:.3f})"), fontsize="medium")
        panel.margins(x=0)
    figure.supxlabel("draw", fontsize="medium")
    at = "" if quantiles[level] is None else f" at quantile {quantiles[level]:g}"
    _title(figure, f"Traces{at}", len(chosen), available, "worst")
    return figure


def coefficients(posterior: Posterior, parameters: Any, comparable: bool) -> Figure:
    model, quantiles = posterior.model, posterior.quantiles
    names = model.blocks["beta"]
    slopes = [j for j, name in enumerate(names) if name.rpartition("|")[2] != INTERCEPT] or range(len(names))
    most = _MOST_PANELS if len(quantiles) > 1 else _MOST_LINES
    chosen = list(slopes[:most]) if parameters is None else _positions(parameters, names)
    label, means, edges = "coefficient", [], []
    for quantile, draws in zip(quantiles, posterior.run.draws, strict=True):
        values = model.split(draws)["beta"]
        if comparable:
            label, values = model.comparable(draws, np.nan if quantile is None else quantile)
        values = values[..., chosen].reshape(-1, len(chosen))
        means.append(values.mean(axis=0))
        edges.append(np.quantile(values, [0.025, 0.975, 0.25, 0.75], axis=0))
    if len(quantiles) == 1:
        figure, (panel,) = panels(1, size=(6.0, 0.9 + 0.25 * len(chosen)))
        _intervals(panel, range(len(chosen)), means[0], edges[0][0], edges[0][1], BLUE)
        _label_rows(panel, [names[j] for j in chosen])
        _zero_line(panel.axvline)
        panel.set_xlabel(label)
        title = "Posterior means with 95% intervals"
    else:
        figure, axes = panels(len(chosen))
        order = np.argsort(np.array(quantiles))
        levels, mean, bands = (np.array(values)[order] for values in (quantiles, means, edges))
        for place, (panel, j) in enumerate(zip(axes, chosen, strict=True)):
            for band in (bands[:, :2, place], bands[:, 2:, place]):
                panel.fill_between(levels, *band.T, color=BLUE, alpha=0.18, linewidth=0)
            panel.plot(levels, mean[:, place], "o-", color=BLUE, markersize=3)
            _zero_line(panel.axhline)
            panel.set_title(wrapped(names[j]), fontsize="medium")
        figure.supxlabel("quantile level", fontsize="medium")
        figure.supylabel(label, fontsize="medium")
        title = "Posterior means with 50% and 95% bands"
    _title(figure, title, len(chosen), len(slopes) if parameters is None else len(chosen))
    return figure


def effects(posterior: Posterior, records: Sequence[list[dict[str, Any]]]) -> Figure:
    """From `effect_records`."""
    groups: dict[tuple, list[int]] = {}
    for place, record in enumerate(records[0]):
        groups.setdefault((record["name"], record.get("outcome")), []).append(place)
    shown = list(groups.items())[:_MOST_PANELS]
    figure, axes = _row_panels(len(shown), max(posterior.model.layout.n_levels), len(records), sharex=True)
    for panel, ((name, outcome), places) in zip(axes, shown, strict=True):
        handles = []
        for found, (offset, *style) in zip(records, _dodged(posterior.quantiles), strict=True):
            values = np.array([[found[i][key] for i in places] for key in ("mean", "lower", "upper")], float)
            handles.append(_intervals(panel, np.arange(len(places)) + offset, *values, *style))
        _label_rows(panel, [records[0][i]["level"] for i in places])
        _zero_line(panel.axvline)
        panel.set_title(wrapped(name, 28 if len(shown) > 1 else 56), fontsize="medium")
        panel.set_ylabel(wrapped(outcome or "", 24))
        panel.tick_params(labelbottom=True)
        panel.xaxis.set_major_locator(MaxNLocator(5))
    _by_quantile(figure, axes, posterior.quantiles, handles)
    if len(outcomes := posterior.model.layout.outcomes) == 1:
        figure.supylabel(wrapped(outcomes[0], int(10 * figure.get_figheight())), fontsize="medium")
    figure.supxlabel("average change in probability", fontsize="medium")
    _title(figure, "Effects with 95% intervals", len(shown), len(groups))
    return figure


def frequencies(posterior: Posterior) -> Figure:
    posterior.require("predictions")
    design, model, quantiles = posterior.design, posterior.model, posterior.quantiles
    figure, axes = _row_panels(len(design.outcomes), max(model.layout.n_levels), len(quantiles))
    for i, (panel, outcome) in enumerate(zip(axes, design.outcomes, strict=True)):
        seen, places = outcome.codes >= 0, np.arange(len(outcome.levels))
        shares = design.weights[seen] / design.weights[seen].sum()
        panel.barh(places, np.bincount(outcome.codes[seen], shares, len(places)), color="#d9d9d9")
        handles = []
        for level, (offset, *style) in enumerate(_dodged(quantiles)):
            predicted = level_totals(model, i, thinned(posterior, level, 1000), outcome.x[seen], shares)
            interval = np.quantile(predicted, [0.025, 0.975], axis=0)
            handles.append(_intervals(panel, places + offset, predicted.mean(axis=0), *interval, *style))
        _label_rows(panel, outcome.levels)
        panel.set_ylabel(wrapped(outcome.name, 24))
        panel.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    _by_quantile(figure, axes, quantiles, handles)
    figure.supxlabel("share of cases", fontsize="medium")
    figure.suptitle("Observed (bars) and predicted (95% intervals)", fontsize="large")
    return figure
