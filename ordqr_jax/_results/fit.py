"""The object that users hold after a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ordqr_jax._errors import InputError
from ordqr_jax._results.computed import coefficients, loo, margins, predictions
from ordqr_jax._results.computed.bootstrap import bootstrap_table
from ordqr_jax._results.computed.changes import effects_asked
from ordqr_jax._results.computed.effects import average_records, effect_records, effects_table, prior_draws
from ordqr_jax._results.computed.frames import by_quantile, draws_table
from ordqr_jax._results.computed.group_effects import GROUP_DRAWS, draws_of_groups, effects_of_groups
from ordqr_jax._results.computed.intervals import INTERVAL
from ordqr_jax._results.computed.named_groups import for_group, with_rows
from ordqr_jax._results.computed.selection import selection_table
from ordqr_jax._results.computed.tiles import DRAWS
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.summary import WITHIN_GROUPS, Displayed, all_warnings, summary_table
from ordqr_jax._results.stored import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

    from ordqr_jax._data import Reading
    from ordqr_jax._models.base import Spec
    from ordqr_jax._models.prior import Prior

Changes = Mapping[str, Any] | None
# A curve is a few dozen averages, so it takes fewer draws than an effect does.
_CURVE_DRAWS = 1000


class Fit:
    """Posterior draws at each quantile, with the data they came from. Made by `fit` and `load`.

    A table's index starts with `quantile` if the fit has several. Wherever they appear, `interval` is the
    share of the posterior between `lower` and `upper`, and `draws` is the most draws to use, evenly spaced
    through the chains.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def formula(self) -> str | tuple[str, ...] | None:
        """The formula: a tuple for several outcomes, and None for a fit from arrays.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.formula
        'PID ~ selfLR + age'
        """
        formulas = self._posterior.design.formulas
        return formulas[0] if len(formulas) == 1 else formulas or None

    @property
    def model(self) -> Spec:
        """The model, which `oq.fit` takes again.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Quantile([0.25, 0.75]))
        >>> fit.model.quantile
        (0.25, 0.75)
        """
        return self._posterior.spec

    @property
    def prior(self) -> Prior:
        """The prior as it was stated. `prior_draws` shows what its defaults come to.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.prior.beta_cov is None
        True
        """
        return self._posterior.prior

    @property
    def draws(self) -> pd.DataFrame:
        """A copy of the draws, with a column for each parameter and a row for each chain and draw.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> float((fit.draws["selfLR"] > 0).mean())
        1.0
        """
        return draws_table(self._posterior, self._posterior.run.draws, ["chain", "draw"])

    def prior_draws(self, draws: int = DRAWS) -> pd.DataFrame:
        """Draws from the prior alone, with a column for each parameter.

        Args:
            draws: How many, at each quantile.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.prior_draws(100)["age"].shape
        (100,)
        """
        each = [
            prior_draws(self._posterior, i, draws).parameters for i in range(len(self._posterior.quantiles))
        ]
        return draws_table(self._posterior, np.array(each), ["draw"])

    @property
    def warnings(self) -> list[str]:
        """Whatever needs attention before the figures are used.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.warnings
        []
        """
        return all_warnings(self._posterior)

    @property
    def converged(self) -> bool:
        """Whether every parameter has R-hat of at most 1.01 and a bulk ESS of at least 400.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.converged
        True
        """
        return not any(self._posterior.unconverged(i) for i in range(len(self._posterior.quantiles)))

    def summary(self, *, interval: float = INTERVAL) -> pd.DataFrame:
        """One row for each parameter. It prints its main columns, with quantiles side by side.

        Beside `mean`, `sd`, `lower` and `upper` are `mcse` (the mean's Monte Carlo error), `ess_bulk`,
        `ess_tail`, `r_hat`, `inefficiency` (the number of draws over `ess_bulk`) and `acceptance`.

        Args:
            interval: The share of the posterior between `lower` and `upper`.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.summary(interval=0.9).loc["selfLR", ["lower", "upper"]].round(1).tolist()
        [0.9, 1.1]
        """
        return summary_table(self._posterior, interval)

    def selected(self, *, interval: float = INTERVAL) -> pd.DataFrame:
        """Whether each coefficient's interval excludes zero, with one row for each quantile.

        Args:
            interval: The share of the posterior in that interval.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Quantile([0.25, 0.75]))
        >>> fit.selected()["selfLR"].tolist()
        [True, True]
        """
        return selection_table(self._posterior, interval)

    def odds_ratios(self, *, interval: float = INTERVAL) -> pd.DataFrame:
        """For `Logit`: what one more unit of each column multiplies the odds of a higher level by.

        That is exp(beta), or exp(beta / sigma) with two cut-points fixed, for each draw. In a panel it holds
        within a group, and not for the population's average odds.

        Args:
            interval: The share of the posterior between `lower` and `upper`.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.odds_ratios()["mean"].round().to_dict()
        {'selfLR': 3.0, 'age': 1.0}
        """
        table = Displayed(coefficients.odds_ratio_table(self._posterior, interval))
        return table.noted(WITHIN_GROUPS) if self._posterior.design.groups else table

    def group_effects(self, *, interval: float = INTERVAL, draws: int = GROUP_DRAWS) -> pd.DataFrame:
        """In a panel: each group's effects, with their sd and interval, and the group's number of `rows`.

        The index is `grouping`, `effect` and `group`. An effect is added to the population's coefficient.

        Args:
            interval: The share of the posterior between `lower` and `upper`.
            draws: The most draws to use.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + (1 | educ)", oq.anes96(), oq.Logit())
        >>> fit.group_effects(draws=200).loc["educ", "Intercept"].index.tolist()
        [1, 2, 3, 4, 5, 6, 7]
        """
        return Displayed(effects_of_groups(self._posterior, draws, interval))

    def group_draws(self, draws: int = GROUP_DRAWS) -> pd.DataFrame:
        """In a panel: draws of every group's effects, with rows that match those of `draws`.

        A fit does not keep them. They are drawn on each call, and are the same every time.

        Args:
            draws: The most draws to use.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + (1 | educ)", oq.anes96(), oq.Logit())
        >>> fit.group_draws(100)["educ", "Intercept"].shape
        (100, 7)
        """
        return draws_of_groups(self._posterior, draws)

    def quantile_contrasts(
        self, reference: float | None = None, *, interval: float = INTERVAL
    ) -> pd.DataFrame:
        """Each coefficient over the span of the cut-points, at each quantile less that at `reference`.

        Quantiles are fitted separately, so the intervals treat them as independent. Estimates from the same
        rows tend to move together, which makes the intervals err on the wide side.

        Args:
            reference: One of the fit's quantiles, by default the lowest.
            interval: The share of the posterior between `lower` and `upper`.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Quantile([0.25, 0.75]))
        >>> fit.quantile_contrasts().index.tolist()
        [(0.75, 0.25, 'selfLR'), (0.75, 0.25, 'age')]
        """
        return Displayed(coefficients.quantile_contrasts(self._posterior, reference, interval))

    def bootstrap(self, resamples: int = 100, *, interval: float = INTERVAL) -> pd.DataFrame:
        """For `Borps` and `Composite`: each ratio of posterior means, with its bootstrap sd and interval.

        Args:
            resamples: How many times the rows are resampled and fitted again.
            interval: The share of the resamples between `lower` and `upper`.

        >>> import ordqr_jax as oq
        >>> ratios = oq.fit("PID ~ selfLR", oq.anes96()[::8], oq.Borps(0.5))  # doctest: +SKIP
        >>> ratios.bootstrap(20).columns.tolist()  # doctest: +SKIP
        ['estimate', 'sd', 'lower', 'upper']
        """
        return bootstrap_table(self._posterior, resamples, interval)

    def dic(self) -> pd.DataFrame:
        """`dic` = `deviance` + 2 `p_d`, with the deviance at the posterior means, for each quantile.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> round(fit.dic()["p_d"].item())
        8
        """
        return by_quantile(self._posterior, self._posterior.dic())

    def log_marginal_likelihood(self, method: Literal["bridge", "chib"] = "bridge") -> pd.DataFrame:
        """The `estimate` and its Monte Carlo `se`, with one row for each quantile.

        Args:
            method: "bridge" works for any sampler. "chib" is the papers' method, for Gibbs fits.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.log_marginal_likelihood()["se"].item() < 0.05
        True
        """
        rows = self._posterior.log_marginal_likelihood(method)
        return by_quantile(self._posterior, [{"estimate": estimate, "se": se} for estimate, se in rows])

    def loo(self, *, pointwise: bool = False, draws: int = DRAWS) -> pd.DataFrame:
        """PSIS-LOO: `elpd_loo`, its `se`, `p_loo` and `max_pareto_k`, with one row for each quantile.

        A panel leaves out one whole group at a time.

        Args:
            pointwise: Gives `elpd_loo`, `p_loo` and `pareto_k` for one case of each row of the data instead,
                indexed as `predict` is; in a panel, for each group.
            draws: The most draws to use.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.loo(pointwise=True, draws=500).shape
        (944, 3)
        """
        return loo.table(self._posterior, pointwise, draws)

    def effects(
        self,
        after: Changes = None,
        *,
        before: Changes = None,
        where: str | None = None,
        by: str | None = None,
        contrast: bool = False,
        group: Any = None,
        prior: bool = False,
        interval: float = INTERVAL,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        """The average over rows of P(level | after) - P(level | before), with its sd and interval.

        Args:
            after: Raw columns with their new values: a number, a label or an expression. Left out, every
                covariate gets a default change.
            before: The same for the starting point, which by default is the data as they are.
            where: A condition that picks the rows to average over.
            by: A column. The average is then taken within each of its groups.
            contrast: Gives each group's effect less the first group's.
            group: In a panel, one group's id, or ids by column. By default, the population of groups.
            prior: Draws from the prior instead of the posterior.
            interval: The share of the posterior between `lower` and `upper`.
            draws: The most draws to use.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.effects({"selfLR": 5}, before={"selfLR": 3})["mean"].round(1).iloc[[0, -1]].tolist()
        [-0.3, 0.2]
        """
        asked = effects_asked(self._posterior.design, after, before, where, prior)
        posterior = for_group(self._posterior, group, draws)
        records = effect_records(posterior, asked, draws, by=by, contrast=contrast, interval=interval)
        return Displayed(effects_table(self._posterior.quantiles, records))

    def slopes(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        where: str | None = None,
        by: str | None = None,
        contrast: bool = False,
        group: Any = None,
        interval: float = INTERVAL,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        """Average marginal effects: the average over rows of dP(level) / dx, through every term that uses x.

        A factor, or a column with two values, gets each value against the first instead.

        Args:
            columns: Raw columns, by default every covariate.
            where: A condition that picks the rows to average over.
            by: A column. The average is then taken within each of its groups.
            contrast: Gives each group's slope less the first group's.
            group: In a panel, one group's id, or ids by column. By default, the population of groups.
            interval: The share of the posterior between `lower` and `upper`.
            draws: The most draws to use.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.slopes("selfLR", draws=200)["mean"].round(1).iloc[[0, -1]].tolist()
        [-0.1, 0.1]
        """
        asked = margins.slopes(self._posterior.design, columns, where)
        posterior = for_group(self._posterior, group, draws)
        records = average_records(posterior, asked, draws, by=by, contrast=contrast, interval=interval)
        return Displayed(effects_table(self._posterior.quantiles, records))

    def curves(
        self,
        along: str,
        *,
        at: Sequence[Any] | None = None,
        where: str | None = None,
        by: str | None = None,
        contrast: bool = False,
        group: Any = None,
        interval: float = INTERVAL,
        draws: int = _CURVE_DRAWS,
    ) -> pd.DataFrame:
        """Each level's average probability if every row had each `value` of one covariate in turn.

        Args:
            along: The covariate. The other columns stay as they are.
            at: Its values. By default they are those in the data, or an even grid if there are over 25.
            where: A condition that picks the rows to average over.
            by: A column. The average is then taken within each of its groups.
            contrast: Gives each group's curve less the first group's.
            group: In a panel, one group's id, or ids by column. By default, the population of groups.
            interval: The share of the posterior between `lower` and `upper`.
            draws: The most draws to use.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.curves("selfLR", at=[1, 7])["mean"].xs(6, level="level").round(1).to_dict()
        {1: 0.0, 7: 0.7}
        """
        asked = margins.curve(self._posterior.design, along, at, where)
        posterior = for_group(self._posterior, group, draws)
        records = average_records(posterior, asked, draws, by=by, contrast=contrast, interval=interval)
        return Displayed(effects_table(self._posterior.quantiles, records))

    def predict(
        self,
        data: Any = None,
        *,
        reading: Reading | None = None,
        group: Any = None,
        interval: float = INTERVAL,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        """Each level's probability for each row, indexed so that it joins to the rows' own table.

        `["mean"]`, `["lower"]` and `["upper"]` are each a table with one column for each level.

        Args:
            data: A frame or a file, by default the rows that the fit used.
            reading: How an ambiguous file is read.
            group: In a panel, True for each row's own group, or one group's id, or ids by column. By
                default, the average over the population of groups.
            interval: The share of the posterior between `lower` and `upper`.
            draws: The most draws to use.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.predict(oq.anes96().tail(2))["mean"].sum(axis=1).round(6).to_dict()
        {942: 1.0, 943: 1.0}
        """
        posterior, rows = with_rows(self._posterior, data, reading, group, draws)
        return predictions.probabilities(posterior, rows, draws, interval)

    def predict_quantile(
        self,
        data: Any = None,
        *,
        quantile: float | None = None,
        reading: Reading | None = None,
        group: Any = None,
        interval: float = INTERVAL,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        """For each row, the lowest level whose cumulative probability reaches the quantile.

        `estimate` is at the posterior means, and `lower` and `upper` are over the draws.

        Args:
            data: A frame or a file, by default the rows that the fit used.
            quantile: By default the median. A quantile model predicts its own quantiles, and
                any other only with `error="sinh_arcsinh"`.
            reading: How an ambiguous file is read.
            group: In a panel, True for each row's own group, or one group's id, or ids by column. By
                default, the average over the population of groups.
            interval: The share of the posterior between `lower` and `upper`.
            draws: The most draws to use.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.predict_quantile({"selfLR": [1, 7], "age": [40, 40]})["estimate"].tolist()
        [0, 6]
        """
        posterior, rows = with_rows(self._posterior, data, reading, group, draws)
        return predictions.conditional_quantiles(posterior, rows, quantile, draws, interval)

    def predict_draws(
        self,
        data: Any = None,
        *,
        reading: Reading | None = None,
        group: Any = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Outcomes from the posterior predictive distribution, with one column for each posterior draw.

        Args:
            data: A frame or a file, by default the rows that the fit used.
            reading: How an ambiguous file is read.
            group: As in `predict`. By default each row is drawn as if from a new group of its own.
            draws: The most draws to use.
            seed: Fixes the outcomes.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.predict_draws(draws=10).shape
        (944, 10)
        """
        posterior, rows = with_rows(self._posterior, data, reading, group, draws)
        return predictions.simulated(posterior, rows, draws, seed)

    def crossing(self, data: Any = None, *, reading: Reading | None = None) -> float:
        """The share of rows for which some higher quantile predicts a lower outcome.

        Args:
            data: A frame or a file, by default the rows that the fit used.
            reading: How an ambiguous file is read.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Quantile([0.25, 0.75]))
        >>> fit.crossing()
        0.0
        """
        return predictions.crossing(self._posterior, data, reading)

    def plot_trace(self, parameters: Sequence[str] | None = None, *, quantile: float | None = None) -> Figure:
        """The first chains' paths at one quantile.

        Args:
            parameters: Their names in `summary()`, by default all.
            quantile: By default, the one with the worst R-hat.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> len(fit.plot_trace(["age", "selfLR"]).axes)
        2
        """
        from ordqr_jax._results.shown import plots

        return plots.trace(self._posterior, parameters, quantile)

    def plot_coefficients(
        self,
        parameters: Sequence[str] | None = None,
        *,
        comparable: bool | None = None,
        interval: float = INTERVAL,
    ) -> Figure:
        """Coefficients with their intervals, across the quantiles if there are several.

        Args:
            parameters: Their names in `summary()`, by default every coefficient but the intercept.
            comparable: Divides out the latent scale, which differs between quantiles. A sweep does so by
                default, unless a parameter that is not a slope is named.
            interval: The share of the posterior in the intervals.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Quantile([0.25, 0.75]))
        >>> fit.plot_coefficients().get_supylabel()
        'coefficient / span of the cut-points'
        """
        from ordqr_jax._results.shown import plots

        return plots.coefficients(self._posterior, parameters, comparable, interval)

    def plot_effects(
        self,
        after: Changes = None,
        *,
        before: Changes = None,
        where: str | None = None,
        by: str | None = None,
        contrast: bool = False,
        group: Any = None,
        prior: bool = False,
        interval: float = INTERVAL,
        draws: int = DRAWS,
    ) -> Figure:
        """What `effects` gives for the same arguments, with a panel for each effect and group.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.plot_effects({"age": "age + 10"}, draws=200).axes[0].get_title()
        'age = age + 10'
        """
        from ordqr_jax._results.shown import plots

        asked = effects_asked(self._posterior.design, after, before, where, prior)
        posterior = for_group(self._posterior, group, draws)
        records = effect_records(posterior, asked, draws, by=by, contrast=contrast, interval=interval)
        return plots.effects(self._posterior, records, interval, by)

    def plot_curves(
        self,
        along: str,
        *,
        at: Sequence[Any] | None = None,
        where: str | None = None,
        by: str | None = None,
        contrast: bool = False,
        group: Any = None,
        interval: float = INTERVAL,
        draws: int = _CURVE_DRAWS,
    ) -> Figure:
        """What `curves` gives for the same arguments, with a panel for each level.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> len(fit.plot_curves("selfLR", by="vote").axes)
        7
        """
        from ordqr_jax._results.shown import curves

        table = self.curves(
            along, at=at, where=where, by=by, contrast=contrast, group=group, interval=interval, draws=draws
        )
        return curves.plot(self._posterior, table, along, by, contrast, interval)

    def plot_group_effects(self, *, interval: float = INTERVAL, draws: int = GROUP_DRAWS) -> Figure:
        """A caterpillar plot of what `group_effects` gives for the same arguments.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + (1 | educ)", oq.anes96(), oq.Logit())
        >>> fit.plot_group_effects(draws=200).axes[0].get_title()
        'educ: Intercept'
        """
        from ordqr_jax._results.shown import caterpillar

        return caterpillar.plot(effects_of_groups(self._posterior, draws, interval), interval)

    def plot_frequencies(self, *, interval: float = INTERVAL) -> Figure:
        """Each level's observed share, against the share that the fit expects.

        Args:
            interval: The share of the posterior in the intervals.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> len(fit.plot_frequencies().axes[0].patches)
        7
        """
        from ordqr_jax._results.shown import plots

        return plots.frequencies(self._posterior, interval)

    def to_datatree(
        self,
        *,
        quantile: float | None = None,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        draws: int | None = None,
        seed: int = 0,
    ) -> DataTree:
        """The groups `posterior`, `observed_data` and `sample_stats`, and two more on request.

        With either of the two, a row with a frequency weight is repeated that often.

        Args:
            quantile: One quantile of a sweep, which the two further groups need.
            log_likelihood: Adds each row's log likelihood at each draw, or in a panel each group's.
            posterior_predictive: Adds a new outcome for each row and draw, given its own group's effects.
            draws: Keeps only the start of each chain, this many draws in all.
            seed: Fixes the new outcomes.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> dict(fit.to_datatree(log_likelihood=True, draws=100)["log_likelihood"].sizes)
        {'chain': 4, 'draw': 25, 'row': 944}
        """
        from ordqr_jax._results.stored.datatree import to_datatree

        return to_datatree(self._posterior, quantile, log_likelihood, posterior_predictive, draws, seed)

    def to_arviz(self, *, quantile: float | None = None, draws: int = DRAWS, seed: int = 0) -> Any:
        """`to_datatree` with every group, as the installed ArviZ reads it: before 1.0, an `InferenceData`.

        Args:
            quantile: One quantile, if the fit is a sweep.
            draws: Keeps only the start of each chain, this many draws in all.
            seed: Fixes the posterior predictive outcomes.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> fit.to_arviz(draws=100).posterior_predictive["y"].shape
        (4, 25, 944)
        """
        from ordqr_jax._results.stored.datatree import for_arviz, to_datatree

        # Groups that cannot be integrated out have no likelihood, and ArviZ has use for the rest.
        likelihood = not (self._posterior.design.groups and "loo" in self._posterior.model.undefined)
        return for_arviz(to_datatree(self._posterior, quantile, likelihood, True, draws, seed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, as netCDF for `load`.

        Args:
            path: The file. One that is there is replaced only once the new one is complete.

        >>> import ordqr_jax as oq
        >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Logit())
        >>> import os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/party.nc")
        ...     os.listdir(folder)
        ['party.nc']
        """
        storage.save(self._posterior, path)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` or `--out` wrote. No code in it is run.

    Args:
        path: The file, or the folder of `--out`.

    >>> import ordqr_jax as oq
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     oq.fit("PID ~ age", oq.anes96()).save(f"{folder}/fit.nc")
    ...     oq.load(folder).formula
    'PID ~ age'
    """
    return Fit(storage.read(path))


def posteriors_of(fits: Any, caller: str) -> dict[Any, Posterior]:
    """From a mapping of fits, or a list of them, which are numbered from 0."""
    named = dict(enumerate(fits)) if isinstance(fits, list | tuple) else fits
    if not isinstance(named, Mapping) or not named or not all(isinstance(f, Fit) for f in named.values()):
        raise InputError(
            f'Give the fits in a list or by name, as in {caller}({{"small": fit1, "large": fit2}}).'
        )
    return {name: fit._posterior for name, fit in named.items()}
