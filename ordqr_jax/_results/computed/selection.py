"""Variable selection by credible intervals (Tian et al. 2024)."""

import numpy as np
import pandas as pd

from ordqr_jax._results.computed.coefficients import varying
from ordqr_jax._results.computed.intervals import INTERVAL, statistics
from ordqr_jax._results.posterior import Posterior


def selected_names(posterior: Posterior, index: int, interval: float = INTERVAL) -> list[str]:
    """The covariates whose coefficient's central interval excludes zero.

    While the top cut-point is clear of zero, a ratio's interval excludes zero exactly when this one does.
    """
    flags = selection_table(posterior, interval).iloc[index]
    return list(flags.index[flags])


def selection_table(posterior: Posterior, interval: float = INTERVAL) -> pd.DataFrame:
    """Whether each covariate (a column) is selected at each quantile (a row)."""
    model, found = posterior.model, statistics(posterior, interval)
    lower, upper = (model.split(found[bound])["beta"] for bound in ("lower", "upper"))
    index = pd.Index(posterior.quantiles, name="quantile")
    return pd.DataFrame((lower > 0) | (upper < 0), index, list(model.blocks["beta"])).iloc[
        :, np.array(varying(posterior), int)
    ]
