"""Central posterior intervals of any width."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Float

    from ordqr_jax._results.posterior import Posterior

INTERVAL = 0.95


def tails(interval: Any) -> tuple[float, float]:
    """The shares of the draws that lie below the two ends of a central interval."""
    if not isinstance(interval, Real) or not 0 < float(interval) < 1:
        raise InputError(f"interval cannot be {interval!r}. Give a fraction between 0 and 1, such as 0.9.")
    # Rounded, so that 0.95 gives exactly 0.025 and 0.975.
    return round((1 - float(interval)) / 2, 15), round((1 + float(interval)) / 2, 15)


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def described(draws: Float[np.ndarray, "draws ..."], interval: float) -> dict[str, np.ndarray]:
    """The `mean`, `sd`, `lower` and `upper` of quantities whose draws run along the first axis."""
    lower, upper = np.quantile(draws, tails(interval), axis=0)
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}


def statistics(posterior: Posterior, interval: float) -> dict[str, Float[np.ndarray, "quantiles parameters"]]:
    """The posterior's statistics, with `lower` and `upper` for this interval."""
    ends = tails(interval)
    if interval == INTERVAL:
        return posterior.statistics
    lower, upper = np.quantile(posterior.run.draws, ends, axis=(1, 2))
    return posterior.statistics | {"lower": lower, "upper": upper}
