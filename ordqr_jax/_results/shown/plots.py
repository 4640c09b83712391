"""The plots of a fit."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._results.computed.coefficients import comparable, varying
from ordqr_jax._results.computed.effects import Records, level_totals
from ordqr_jax._results.computed.frames import index_of
from ordqr_jax._results.computed.intervals import INTERVAL, percent, tails
from ordqr_jax._results.computed.tiles import thinned
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.estimates import parameter_labels
from ordqr_jax._results.shown.figures import (
    BLUE,
    MOST_IN_LEGEND,
    MOST_PANELS,
    QUANTILE_COLOURS,
    Figure,
    panels,
    quantile_key,
    title,
    wrapped,
    zero_line,
)

_MOST_LINES = 150
_LABEL_WIDTH = 32
_TRACE_CHAINS, _TRACE_POINTS = 4, 500


def _positions(asked: Any, names: Sequence[str]) -> list[int]:
    asked = [asked] if isinstance(asked, str) else list(asked)
    if not asked:
        raise InputError("The list of parameters is empty. Name some, or leave it out.")
    for name in asked:
        if name not in names:
            raise InputError(f"This plot has no parameter {name!r}. {suggestion(str(name), names)}")
    return [names.index(name) for name in asked]


def _label_rows(panel: Axes, labels: Sequence[Any]) -> None:
    """The labels down the vertical axis, in reading order."""
    panel.set_yticks(range(len(labels)), [wrapped(label, _LABEL_WIDTH) for label in labels])
    panel.set_ylim(len(labels) - 0.5, -0.5)


def _intervals(
    panel: Axes, places: Any, mean: Any, lower: Any, upper: Any, colour: Any, size: float = 4
) -> Any:
    panel.hlines(places, lower, upper, colors=[colour], linewidth=size / 3)
    return panel.plot(mean, places, "o", color=colour, markersize=size)[0]


def _dodged(quantiles: Sequence[Any]) -> list[tuple[float, Any, float]]:
    """Each quantile's offset within a row, colour and marker size."""
    if len(quantiles) == 1:
        return [(0.0, BLUE, 4.0)]
    ranks = np.argsort(np.argsort(quantiles))
    offsets = (ranks - ranks.mean()) * 0.7 / len(ranks)
    size = 4.0 if len(ranks) <= MOST_IN_LEGEND else 2.0
    return [(offset, QUANTILE_COLOURS(q), size) for offset, q in zip(offsets, quantiles, strict=True)]


def _row_panels(
    count: int, labels: Sequence[Any], quantiles: int, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Panels that are tall enough for a row at each label, and wide enough for the labels themselves."""
    lines = [wrapped(label, _LABEL_WIDTH).split("\n") for label in labels]
    row = max(min(0.2 + 0.05 * quantiles, 0.6), 0.15 * max(map(len, lines)) + 0.05)
    width = (2.9 if count > 1 else 5.2) + 0.07 * max(len(line) for label in lines for line in label)
    return panels(count, 3 if width < 4.2 else 2, (width, max(1.1 + len(labels) * row, 1.8)), **sharing)


def _most_levels(posterior: Posterior) -> Sequence[Any]:
    """The levels of the outcome that needs the most room."""
    return max((outcome.levels for outcome in posterior.design.outcomes), key=lambda levels: len(str(levels)))


def trace(posterior: Posterior, parameters: Any, quantile: float | None) -> Figure:
    model, quantiles = posterior.model, posterior.quantiles
    chosen = _positions(parameter_labels(posterior) if parameters is None else parameters, model.names)
    r_hat, available = np.nan_to_num(posterior.statistics["r_hat"], nan=np.inf), len(chosen)
    index = int(r_hat[:, chosen].max(axis=1).argmax()) if quantile is None else index_of(posterior, quantile)
    if parameters is None:
        chosen = sorted(sorted(chosen, key=lambda j: -r_hat[index, j])[:MOST_PANELS])
    draws = posterior.run.draws[index, :_TRACE_CHAINS]
    steps = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    figure, axes = panels(len(chosen), size=(3.4, 1.9))
    for panel, j in zip(axes, chosen, strict=True):
        panel.plot(steps, draws[:, steps, j].T, linewidth=0.4, alpha=0.75)
        panel.set_title(f"{wrapped(model.names[j])}\nR-hat {r_hat[index, j]:.3f}", fontsize="medium")
        panel.margins(x=0)
    figure.supxlabel("draw", fontsize="medium")
    at = "" if quantiles[index] is None else f" at quantile {quantiles[index]:g}"
    title(figure, f"Traces{at}", len(chosen), available, "worst")
    return figure


def _coefficient_draws(
    posterior: Posterior, names: list[str], rescale: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """For each quantile, the name of the scale and the draws on it."""
    model = posterior.model
    for index, draws in enumerate(posterior.run.draws):
        if rescale:
            scaled = comparable(posterior, index, _positions(names, model.blocks["beta"]))
            yield scaled.scale, scaled.draws
        else:
            yield (
                "coefficient on the latent scale",
                draws[..., _positions(names, model.names)].reshape(-1, len(names)),
            )


def coefficients(
    posterior: Posterior, parameters: Any, rescale: bool | None, interval: float = INTERVAL
) -> Figure:
    model, quantiles = posterior.model, posterior.quantiles
    slopes = [model.blocks["beta"][j] for j in varying(posterior)]
    if parameters is None:
        available = slopes or list(model.blocks["beta"])
        names = available[: MOST_PANELS if len(quantiles) > 1 else _MOST_LINES]
    else:
        names = available = [model.names[j] for j in _positions(parameters, model.names)]
    if rescale is None:
        rescale = len(quantiles) > 1 and set(names) <= set(slopes)
    ends, means, edges = tails(interval), [], []
    for scale, values in _coefficient_draws(posterior, names, rescale):
        means.append(values.mean(axis=0))
        edges.append(np.quantile(values, [*ends, 0.25, 0.75], axis=0))
        label = scale
    if len(quantiles) == 1:
        figure, (panel,) = _row_panels(1, names, 1)
        _intervals(panel, range(len(names)), means[0], edges[0][0], edges[0][1], BLUE)
        _label_rows(panel, names)
        zero_line(panel.axvline)
        panel.set_xlabel(label)
        text = f"Posterior means with {percent(interval)} intervals"
    else:
        figure, axes = panels(len(names), size=(3.2, 2.4 if len(names) > 3 else 2.8))
        order = np.argsort(np.array(quantiles))
        places, mean, bands = (np.array(values)[order] for values in (quantiles, means, edges))
        for j, (panel, name) in enumerate(zip(axes, names, strict=True)):
            for band in (bands[:, :2, j], bands[:, 2:, j]):
                panel.fill_between(places, *band.T, color=BLUE, alpha=0.18, linewidth=0)
            panel.plot(places, mean[:, j], "o-", color=BLUE, markersize=3)
            zero_line(panel.axhline)
            panel.set_title(wrapped(name, 28), fontsize="medium")
        figure.supxlabel("quantile", fontsize="medium")
        figure.supylabel(label, fontsize="medium")
        text = f"Posterior means with 50% and {percent(interval)} bands"
        text += "" if rescale else "\nNot comparable: each quantile has its own scale"
    title(figure, text, len(names), len(available))
    return figure


def effects(
    posterior: Posterior, records: Records, interval: float = INTERVAL, by: str | None = None
) -> Figure:
    """From `effect_records`."""
    groups: dict[tuple, list[int]] = {}
    for place, record in enumerate(records[0]):
        name = record["name"] + (f", {by}: {record['group']}" if by else "")
        groups.setdefault((name, record.get("outcome")), []).append(place)
    shown = list(groups.items())[:MOST_PANELS]
    figure, axes = _row_panels(len(shown), _most_levels(posterior), len(records), sharex=True)
    for panel, ((name, outcome), places) in zip(axes, shown, strict=True):
        handles = []
        for found, (offset, *style) in zip(records, _dodged(posterior.quantiles), strict=True):
            values = np.array([[found[i][key] for i in places] for key in ("mean", "lower", "upper")], float)
            handles.append(_intervals(panel, np.arange(len(places)) + offset, *values, *style))
        _label_rows(panel, [records[0][i]["level"] for i in places])
        zero_line(panel.axvline)
        panel.set_title(wrapped(name, 28 if len(shown) > 1 else 56), fontsize="medium")
        panel.set_ylabel(wrapped(outcome or "", 24))
        panel.tick_params(labelbottom=True)
        panel.xaxis.set_major_locator(MaxNLocator(5))
    quantile_key(figure, axes, posterior.quantiles, handles)
    if len(outcomes := posterior.model.layout.outcomes) == 1:
        figure.supylabel(wrapped(outcomes[0], int(10 * figure.get_figheight())), fontsize="medium")
    figure.supxlabel("average change in probability", fontsize="medium")
    title(figure, f"Effects with {percent(interval)} intervals", len(shown), len(groups))
    return figure


def frequencies(posterior: Posterior, interval: float = INTERVAL) -> Figure:
    posterior.require("predictions")
    design, model, quantiles = posterior.design, posterior.model, posterior.quantiles
    figure, axes = _row_panels(len(design.outcomes), _most_levels(posterior), len(quantiles))
    for i, (panel, outcome) in enumerate(zip(axes, design.outcomes, strict=True)):
        seen, places = outcome.codes >= 0, np.arange(len(outcome.levels))
        shares = design.weights[seen] / design.weights[seen].sum()
        panel.barh(places, np.bincount(outcome.codes[seen], shares, len(places)), color="#d9d9d9")
        handles = []
        for index, (offset, *style) in enumerate(_dodged(quantiles)):
            predicted = level_totals(model, i, thinned(posterior, index, 1000), outcome.x[seen], shares)
            ends = np.quantile(predicted, tails(interval), axis=0)
            handles.append(_intervals(panel, places + offset, predicted.mean(axis=0), *ends, *style))
        _label_rows(panel, outcome.levels)
        panel.set_ylabel(wrapped(outcome.name, 24))
        panel.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    quantile_key(figure, axes, quantiles, handles)
    figure.supxlabel("share of cases", fontsize="medium")
    figure.suptitle(f"Observed (bars) and predicted ({percent(interval)} intervals)", fontsize="large")
    return figure
