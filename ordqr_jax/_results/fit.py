"""The object that users hold after a fit."""

from typing import Literal

import pandas as pd

from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.summary import all_warnings, by_quantile, summary_table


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

    def dic(self) -> pd.DataFrame:
        """`dic`, `p_d` and the `deviance` at the posterior means, with one row for each quantile level."""
        return by_quantile(self._posterior, self._posterior.dic())

    def log_marginal_likelihood(self, method: Literal["bridge", "chib"] = "bridge") -> pd.DataFrame:
        """The `estimate` and its Monte Carlo `se`, with one row for each quantile level.

        "bridge" works for any sampler. "chib" is the papers' method with reduced runs, for Gibbs fits.
        """
        rows = self._posterior.log_marginal_likelihood(method)
        return by_quantile(self._posterior, [{"estimate": estimate, "se": se} for estimate, se in rows])
