"""Variable selection by credible intervals (Tian et al. 2024)."""

import numpy as np
import pandas as pd

from ordqr_jax._results.posterior import Posterior


def selected_names(posterior: Posterior, level: int) -> list[str]:
    """The covariates whose coefficient's central 95% interval excludes zero.

    While the top cut-point is clear of zero, a ratio's interval excludes zero exactly when this one does.
    """
    flags = selection_table(posterior).iloc[level]
    return list(flags.index[flags])


def selection_table(posterior: Posterior) -> pd.DataFrame:
    """Whether each covariate (a column) is selected at each quantile level (a row)."""
    model = posterior.model
    lower, upper = (model.split(posterior.statistics[bound])["beta"] for bound in ("lower", "upper"))
    index = pd.Index(posterior.quantiles, name="quantile")
    table = pd.DataFrame((lower > 0) | (upper < 0), index, list(model.blocks["beta"]))
    varies = np.concatenate([np.ptp(outcome.x, axis=0) > 0 for outcome in posterior.design.outcomes])
    return table.loc[:, varies]
