"""Coefficients on the scales that people report: free of the latent scale, and as odds ratios."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr_jax._errors import InputError
from ordqr_jax._models.grouped.model import Grouped
from ordqr_jax._results.computed.frames import index_of, joined
from ordqr_jax._results.computed.intervals import described
from ordqr_jax._results.computed.tiles import (
    TILE_ROWS,
    Draws,
    at_means,
    cumulative,
    distinct_rows,
    map_tiles,
    thinned,
)

if TYPE_CHECKING:
    from jaxtyping import Float

    from ordqr_jax._models.base import Model
    from ordqr_jax._results.posterior import Posterior

# Log odds beyond this come from a probability too near 1 to have enough digits left.
_LARGEST_LOG_ODDS = 10
_EQUAL_WITHIN = 1e-7


class Scaled(NamedTuple):
    """The coefficients of the columns that vary, at one quantile."""

    scale: str
    names: list[str]
    draws: Float[np.ndarray, "draws coefficients"]

    def table(self, interval: float) -> pd.DataFrame:
        return pd.DataFrame(described(self.draws, interval), pd.Index(self.names, name="parameter"))


def varying(posterior: Posterior) -> list[int]:
    """The positions in the block "beta" of every column but an intercept."""
    ranges = np.concatenate([np.ptp(outcome.location, axis=0) for outcome in posterior.design.outcomes])
    return np.flatnonzero(ranges > 0).tolist()


def _every_draw(posterior: Posterior, index: int) -> Draws:
    return thinned(posterior, index, posterior.run.draws[index, :, :, 0].size)


def comparable(posterior: Posterior, index: int, chosen: list[int] | None = None) -> Scaled:
    """On a scale that does not change with the quantile. `chosen` are positions in the block "beta"."""
    model, draws = posterior.model, _every_draw(posterior, index)
    chosen = varying(posterior) if chosen is None else chosen
    scale, values = model.comparable(draws.parameters, float(draws.quantile))
    return Scaled(scale, [model.blocks["beta"][j] for j in chosen], np.asarray(values)[:, chosen])


def quantile_contrasts(posterior: Posterior, reference: Any, interval: float) -> pd.DataFrame:
    quantiles = posterior.quantiles
    if len(quantiles) < 2:
        raise InputError("A contrast needs several quantiles. Fit a list, as in Quantile([0.25, 0.75]).")
    if min(posterior.model.layout.n_levels) < 3:
        raise InputError(
            "With two levels, no pair of cut-points gives the quantiles a common scale, so their "
            "coefficients cannot be contrasted. Compare their effects on the probabilities instead."
        )
    first = int(np.argmin(np.array(quantiles))) if reference is None else index_of(posterior, reference)
    base, tables = comparable(posterior, first), {}
    for index in range(len(quantiles)):
        if index != first:
            difference = base._replace(draws=comparable(posterior, index).draws - base.draws)
            tables[quantiles[index], quantiles[first]] = difference.table(interval)
    return pd.concat(tables, names=["quantile", "reference"])


def _log_odds(model: Model, draws: Draws, x: np.ndarray) -> Float[np.ndarray, "cutpoints rows draws"]:
    """Of lying above each cut-point."""
    size = min(len(x), TILE_ROWS)
    below = np.concatenate(list(map_tiles(cumulative, model, (0,), draws, x, size)), axis=1)
    with np.errstate(divide="ignore"):
        return (np.log1p(-below) - np.log(below))[:, : len(x)]


def odds_ratios(posterior: Posterior, index: int) -> Scaled:
    """What one more unit of each column multiplies the odds of a higher level by.

    They are read off the model's own probabilities. So they allow for any identification of the latent
    scale, and a model is refused exactly when its odds are not proportional.
    """
    posterior.require("predictions")
    x, chosen = posterior.design.outcomes[0].x, varying(posterior)
    if not chosen:
        raise InputError("The model has no covariate that varies, so there are no odds ratios. Add one.")
    model, means, draws = posterior.model, at_means(posterior, index), _every_draw(posterior, index)
    scale = "odds ratio"
    if isinstance(model, Grouped):
        # Odds are proportional given a group's effects, and not on average over them.
        x, model, scale = x[:, : -model.covariance.size], model.pooled, "odds ratio within a group"
        means, draws = (
            Draws(each.parameters[:, : len(model.names)], each.quantile) for each in (means, draws)
        )
    x = x[distinct_rows(x)[0]]
    start = _log_odds(model, means, x)[..., 0]
    usable = np.abs(start) < _LARGEST_LOG_ODDS
    cutpoint, row = np.unravel_index(np.abs(start).argmin(), start.shape)
    steps = []
    for column in chosen:
        steps.append(np.where(np.arange(x.shape[1]) == column, x.std(axis=0) / 10, 0))
        change = _log_odds(model, means, x + steps[-1])[..., 0][usable] - start[usable]
        if len(posterior.design.outcomes) > 1 or change.size < 2 or not np.ptp(change) < _EQUAL_WITHIN:
            raise InputError(
                "In this model an odds ratio differs from row to row, so there is no one figure to report. "
                "Fit Logit() without a scale equation, or report effects on the probabilities."
            )
    rows = x[row] + np.array([np.zeros(x.shape[1]), *steps])
    log_odds = _log_odds(model, draws, rows)[cutpoint].T
    ratios = np.exp((log_odds[:, 1:] - log_odds[:, :1]) / np.sum(steps, axis=1))
    return Scaled(scale, [posterior.model.blocks["beta"][j] for j in chosen], ratios)


def odds_ratio_table(posterior: Posterior, interval: float) -> pd.DataFrame:
    tables = [odds_ratios(posterior, index).table(interval) for index in range(len(posterior.quantiles))]
    return joined(posterior.quantiles, tables, "quantile")
