"""Leave-one-out cross-validation by Pareto smoothed importance sampling (Vehtari, Gelman and Gabry 2017).

The rows of a group are not independent, so a panel leaves out one whole group at a time.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr_jax._engine.score import to_positions
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._numerics.arrays import log_sum_exp, select
from ordqr_jax._results.computed.frames import by_quantile, joined, row_labels
from ordqr_jax._results.computed.tiles import Draws, cut, distinct_rows, map_tiles, thinned, tile_rows

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from ordqr_jax._data.design.grouping import Grouping
    from ordqr_jax._models.base import Model
    from ordqr_jax._results.posterior import Posterior

_LEAST_DRAWS = 100


class Pointwise(NamedTuple):
    """For each group, or one case of each row: a frequency weight of 3 is three cases, left out in turn."""

    elpd_loo: Float[np.ndarray, " rows"]
    p_loo: Float[np.ndarray, " rows"]
    pareto_k: Float[np.ndarray, " rows"]


def _pointwise(model: Model, parameters: Any, quantile: Any, tile: tuple) -> Any:
    return model.pointwise(parameters, quantile, *tile)


def log_likelihoods(
    posterior: Posterior, draws: Draws
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"], Iterator[Float[np.ndarray, " draws"]]]:
    """Where each distinct row first occurs, which of them each row is, and each one's log likelihoods."""
    design = posterior.design
    x = tuple(outcome.x for outcome in design.outcomes)
    y = np.stack([outcome.codes for outcome in design.outcomes], axis=1).astype(np.int32)
    first, group = distinct_rows(*x, y, np.minimum(design.weights, 1)[:, None])
    model = posterior.model.for_repeated_rows(np.bincount(group, design.weights))
    size = min(tile_rows(len(draws.parameters)), len(first))
    tiles = map_tiles(_pointwise, model, (), draws, cut((x, y), first), size)
    return first, group, islice(chain.from_iterable(tiles), len(first))


def group_log_likelihoods(
    posterior: Posterior, index: int, draws: Draws, grouping: Grouping
) -> tuple[Int[np.ndarray, " groups"], Iterator[Float[np.ndarray, " draws"]]]:
    """Which of the distinct groups each group is, and each of those's log likelihoods.

    A fit without group terms takes any grouping of its rows, so that it can be compared with a panel.
    """
    design, batch = posterior.design, posterior.batch
    model: Any = posterior.model
    if design.groups:
        positions = to_positions(batch, draws.parameters[None], np.array([index]))[0]
        return model.by_group(select(batch.problem, index), positions)
    order, sizes = np.argsort(grouping.codes, kind="stable"), np.bincount(grouping.codes)
    table = (design.outcomes[0].x,), design.outcomes[0].codes[:, None].astype(np.int32)
    size = min(tile_rows(len(draws.parameters)), len(order))
    rows = chain.from_iterable(map_tiles(_pointwise, model, (), draws, cut(table, order), size))
    weighted = (weight * values for weight, values in zip(design.weights[order], rows, strict=False))
    return np.arange(len(sizes)), (sum(islice(weighted, count), np.zeros(1)) for count in sizes.tolist())


def _smoothed(log_likelihood: Float[np.ndarray, " draws"], efficiency: float) -> tuple[np.ndarray, float]:
    """Normalised log weights that take this likelihood out of the posterior, and their Pareto k."""
    from arviz_stats.base import array_stats

    raw = -log_likelihood
    if np.isfinite(raw).all():
        try:
            # psislw takes the log likelihood, not the log ratios.
            smoothed, k = array_stats.psislw(log_likelihood, r_eff=efficiency)
            if np.isfinite(k):
                return smoothed, float(k)
        except ValueError:
            pass
    # Ties leave no tail to fit. That is harmless if the weights are all about equal.
    return raw - log_sum_exp(raw), 0.0 if np.ptp(raw) < 0.1 else np.inf


def pointwise(
    posterior: Posterior, index: int, most_draws: int, grouping: Grouping | None = None
) -> Pointwise:
    """`grouping`, by default the fit's own, is left out a group at a time."""
    posterior.require("loo")
    design, draws = posterior.design, thinned(posterior, index, most_draws)
    count = len(draws.parameters)
    if count < _LEAST_DRAWS:
        raise InputError(f"LOO needs at least {_LEAST_DRAWS} draws, and has {count}. Use more.")
    efficiency = float(np.fmin(1, posterior.statistics["ess_bulk"][index].mean() / count))
    if grouping := grouping or next(iter(design.groups), None):
        group, rows = group_log_likelihoods(posterior, index, draws, grouping)
        shares = np.ones(group.max() + 1)
    else:
        first, group, rows = log_likelihoods(posterior, draws)
        # A row that weighs less than one case can only be left out whole.
        shares = np.minimum(design.weights[first], 1)
    found = np.empty((3, len(shares)))
    with np.errstate(all="ignore"):
        for place, values in enumerate(rows):
            log_weights, k = _smoothed(shares[place] * values, efficiency)
            elpd = log_sum_exp(log_weights + values)
            found[:, place] = elpd, log_sum_exp(values) - np.log(count) - elpd, k
    result = Pointwise(*found[:, group])
    _warn(
        posterior.quantiles[index],
        result.pareto_k,
        min(0.7, 1 - 1 / np.log10(count)),
        "groups" if grouping else "rows",
    )
    return result


def _warn(quantile: float | None, pareto_k: np.ndarray, limit: float, units: str) -> None:
    if high := int((pareto_k > limit).sum()):
        warnings.warn(
            f"LOO{'' if quantile is None else f' at quantile {quantile:g}'} is unreliable: Pareto k is above "
            f"{limit:.2g} for {high:,} of {len(pareto_k):,} {units}, which sway the fit too much. "
            "loo(pointwise=True) shows which.",
            FitWarning,
            stacklevel=4,
        )


def total(values: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"]) -> tuple[float, float]:
    """The sum over all cases, and its standard error."""
    mean = np.average(values, weights=weights)
    return float(weights @ values), float(np.sqrt(weights @ (values - mean) ** 2))


def table(posterior: Posterior, by_row: bool, most_draws: int) -> pd.DataFrame:
    design, parts, totals = posterior.design, [], []
    labels: pd.Index | None
    if design.groups:
        labels = pd.Index(design.groups[0].labels, name=design.groups[0].name)
        weights = np.ones(len(labels))
    else:
        labels, weights = row_labels(design) if by_row else None, design.weights
    for index in range(len(posterior.quantiles)):
        rows = pointwise(posterior, index, most_draws)
        elpd, se = total(rows.elpd_loo, weights)
        totals.append(
            {"elpd_loo": elpd, "se": se, "p_loo": weights @ rows.p_loo, "max_pareto_k": rows.pareto_k.max()}
        )
        parts.append(pd.DataFrame(rows._asdict(), labels))
    return joined(posterior.quantiles, parts, "quantile", 0) if by_row else by_quantile(posterior, totals)
