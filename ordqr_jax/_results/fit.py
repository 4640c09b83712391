"""The object that users hold after a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ordqr_jax._data import Reading
from ordqr_jax._results.computed import loo, predictions
from ordqr_jax._results.computed.changes import effects_asked
from ordqr_jax._results.computed.effects import effect_records, effects_table
from ordqr_jax._results.computed.selection import selection_table
from ordqr_jax._results.computed.tiles import DRAWS
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.summary import all_warnings, by_quantile, summary_table
from ordqr_jax._results.stored import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

Changes = Mapping[str, Any] | None


class Fit:
    """Posterior draws at each quantile level, with the data they came from. Made by `fit` and `load`."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def __repr__(self) -> str:
        return repr(self.summary())

    @property
    def warnings(self) -> list[str]:
        """Whatever needs attention before the figures are used."""
        return all_warnings(self._posterior)

    @property
    def converged(self) -> bool:
        """Whether every identified parameter has R-hat of at most 1.01 and a bulk ESS of at least 400."""
        return not any(self._posterior.unconverged(i) for i in range(len(self._posterior.quantiles)))

    def summary(self) -> pd.DataFrame:
        """One row for each parameter, and for each quantile level if there are several.

        `lower` and `upper` bound the central 95%, `mcse` is the mean's Monte Carlo error, and
        `inefficiency` is the number of draws over `ess_bulk`.
        """
        return summary_table(self._posterior)

    def selected(self) -> pd.DataFrame:
        """Whether each coefficient's 95% interval excludes zero, with one row for each quantile level."""
        return selection_table(self._posterior)

    def bootstrap(self, resamples: int = 100) -> pd.DataFrame:
        """For `Borps` and `Composite`: each ratio of posterior means, with its bootstrap sd and interval."""
        from ordqr_jax._results.computed.bootstrap import bootstrap_table

        return bootstrap_table(self._posterior, resamples)

    def dic(self) -> pd.DataFrame:
        """`dic`, `p_d` and the `deviance` at the posterior means, with one row for each quantile level."""
        return by_quantile(self._posterior, self._posterior.dic())

    def log_marginal_likelihood(self, method: Literal["bridge", "chib"] = "bridge") -> pd.DataFrame:
        """The `estimate` and its Monte Carlo `se`, with one row for each quantile level.

        "bridge" works for any sampler. "chib" is the papers' method with reduced runs, for Gibbs fits.
        """
        rows = self._posterior.log_marginal_likelihood(method)
        return by_quantile(self._posterior, [{"estimate": estimate, "se": se} for estimate, se in rows])

    def loo(self, *, pointwise: bool = False, draws: int = DRAWS) -> pd.DataFrame:
        """PSIS-LOO: `elpd_loo`, its `se`, `p_loo` and `max_pareto_k`, with one row for each quantile level.

        With `pointwise`, `elpd_loo`, `p_loo` and `pareto_k` for one case of each row of the data.
        """
        return loo.table(self._posterior, pointwise, draws)

    def effects(
        self,
        after: Changes = None,
        *,
        before: Changes = None,
        where: str | None = None,
        prior: bool = False,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        """The average change in each level's probability, with its sd and 95% interval.

        `after` and `before` map raw columns to a number, a label or an expression, as in
        `{"age": "age + 10"}`; `before` defaults to the data as they are. With neither, every covariate gets a
        default change. `where` is a condition that picks a subsample, and `prior` draws from the prior.
        """
        asked = effects_asked(self._posterior.design, after, before, where, prior)
        return effects_table(self._posterior.quantiles, effect_records(self._posterior, asked, draws))

    def predict(
        self, data: Any = None, *, reading: Reading | None = None, draws: int = DRAWS
    ) -> pd.DataFrame:
        """Each level's probability for each row of `data`, by default the rows that the fit used.

        `["mean"]`, `["lower"]` and `["upper"]` (95%) are each a table with one column for each level.
        """
        return predictions.probabilities(self._posterior, self._rows(data, reading), draws)

    def predict_quantile(
        self,
        data: Any = None,
        *,
        quantile: float | None = None,
        reading: Reading | None = None,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        """The outcome's conditional quantile for each row: the `estimate`, between `lower` and `upper` (95%).

        A quantile model predicts its own levels. Any other predicts `quantile`, by default the median.
        """
        return predictions.conditional_quantiles(self._posterior, self._rows(data, reading), quantile, draws)

    def predict_draws(
        self, data: Any = None, *, reading: Reading | None = None, draws: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Outcomes from the posterior predictive distribution, with one column for each posterior draw."""
        return predictions.simulated(self._posterior, self._rows(data, reading), draws, seed)

    def crossing(self, data: Any = None, *, reading: Reading | None = None) -> float:
        """The share of rows for which some higher quantile level predicts a lower outcome."""
        return predictions.crossing(self._posterior, self._rows(data, reading))

    def _rows(self, data: Any, reading: Reading | None) -> predictions.Rows:
        return predictions.rows_of(self._posterior, data, reading)

    def plot_trace(self, parameters: Sequence[str] | None = None, *, quantile: float | None = None) -> Figure:
        """The first chains' paths at one quantile level, by default the one with the worst R-hat."""
        from ordqr_jax._results.shown import plots

        return plots.trace(self._posterior, parameters, quantile)

    def plot_coefficients(
        self, parameters: Sequence[str] | None = None, *, comparable: bool = False
    ) -> Figure:
        """Coefficients with their 95% intervals, across the quantile levels if there are several.

        Each level has its own latent scale; `comparable` divides that out.
        """
        from ordqr_jax._results.shown import plots

        return plots.coefficients(self._posterior, parameters, comparable)

    def plot_effects(
        self,
        after: Changes = None,
        *,
        before: Changes = None,
        where: str | None = None,
        prior: bool = False,
        draws: int = DRAWS,
    ) -> Figure:
        """What `effects` gives for the same arguments, with a panel for each effect."""
        from ordqr_jax._results.shown import plots

        asked = effects_asked(self._posterior.design, after, before, where, prior)
        return plots.effects(self._posterior, effect_records(self._posterior, asked, draws))

    def plot_frequencies(self) -> Figure:
        """Each level's observed share, against the share that the fit predicts."""
        from ordqr_jax._results.shown import plots

        return plots.frequencies(self._posterior)

    def to_datatree(self) -> DataTree:
        """The groups `posterior` and `observed_data`, for ArviZ."""
        from ordqr_jax._results.stored.datatree import to_datatree

        return to_datatree(self._posterior)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, as netCDF for `load`. A file at `path` is replaced atomically."""
        storage.save(self._posterior, path)
