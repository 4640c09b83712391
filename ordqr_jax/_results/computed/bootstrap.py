"""The bootstrap interval of Grabski, De Vito and Engelhardt (2019), with the resamples as one batch."""

from __future__ import annotations

import warnings
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr_jax._engine.methods import find_method
from ordqr_jax._engine.prepare import data_of, prepare
from ordqr_jax._engine.sampling import run
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._results.checks.diagnostics import summarise
from ordqr_jax._results.computed.intervals import INTERVAL, tails

if TYPE_CHECKING:
    from jaxtyping import Float

    from ordqr_jax._models.base import Model
    from ordqr_jax._results.posterior import Posterior

MIN_RESAMPLES, MAX_RESAMPLES = 20, 10_000
# A resample gives only a posterior mean, and this many draws put its error near a twentieth of an sd.
_DRAWS = 1000
_LEAST_ESS = 20
# With a whole case at each end, at least a third of the redraws succeed.
_MOST_REDRAWS = 100
# The weights are held a few times over while they are laid out.
_BYTES_FOR_WEIGHT = 32


def check_resamples(resamples: Any, model: Model) -> None:
    """Refuse a bootstrap that cannot run. Call it before fitting, where the request is known by then."""
    if "ratio" not in model.blocks:
        raise InputError(
            "The bootstrap is for the ratios of the borps and composite models. Use one of them."
        )
    if not isinstance(resamples, Integral) or not MIN_RESAMPLES <= int(resamples) <= MAX_RESAMPLES:
        raise InputError(
            f"The bootstrap cannot have {resamples!r} resamples. "
            f"Give a whole number from {MIN_RESAMPLES} to {MAX_RESAMPLES:,}; the paper uses 100."
        )


def bootstrap_table(posterior: Posterior, resamples: int = 100, interval: float = INTERVAL) -> pd.DataFrame:
    """One row for each ratio, and for each quantile if there are several."""
    tables = [
        pd.DataFrame(rows).set_index("name") for rows in bootstrap_records(posterior, resamples, interval)
    ]
    table = pd.concat(tables, keys=posterior.quantiles, names=["quantile", "parameter"])
    return table if len(tables) > 1 else table.droplevel("quantile")


def bootstrap_records(
    posterior: Posterior, resamples: int = 100, interval: float = INTERVAL
) -> list[list[dict[str, Any]]]:
    """For each quantile, each ratio of posterior means with its sd and central interval over resamples."""
    model: Any = posterior.model
    ends = tails(interval)
    check_resamples(resamples, model)
    weights = _resample(posterior, resamples)
    data = data_of(posterior.design)._replace(weights=weights)
    sampler = posterior.sampler.model_copy(update={"chains": 1, "draws": _DRAWS})
    # Latent variables need whole rows; the other samplers have the same posterior and take weights.
    if find_method(model, sampler.method).latent:
        sampler = sampler.model_copy(update={"method": "auto", "warmup": None})

    def estimates(draws: Float[np.ndarray, "... chains draws parameters"]) -> np.ndarray:
        means = model.split(draws.mean(axis=(-3, -2)))
        return np.concatenate(model.ratios(means["beta"], means["cutpoint"]), axis=-1)

    records = []
    for quantile, draws in zip(posterior.quantiles, posterior.run.draws, strict=True):
        batch = prepare(model, data, [quantile], posterior.prior, sampler, range(1, resamples + 1))
        result = run(batch, sampler, posterior.seed)
        if result.interrupted:
            raise KeyboardInterrupt
        _warn_if_stuck(result.draws[..., : len(model.blocks["ratio"])])
        values = estimates(result.draws)
        columns = estimates(draws), values.std(axis=0, ddof=1), *np.quantile(values, ends, axis=0)
        rows = zip(model.names, *(column.tolist() for column in columns), strict=False)
        records.append(
            [dict(zip(("name", "estimate", "sd", "lower", "upper"), row, strict=True)) for row in rows]
        )
    return records


def _warn_if_stuck(ratios: Float[np.ndarray, "resamples chains draws ratios"]) -> None:
    if stuck := int(np.sum(~(summarise(ratios)["ess_bulk"].min(axis=-1) >= _LEAST_ESS))):
        warnings.warn(
            f"The chains of {stuck} of {len(ratios)} bootstrap resamples have an ESS under {_LEAST_ESS}, "
            "which widens the interval. Read the credible interval instead.",
            FitWarning,
            stacklevel=5,
        )


def _resample(posterior: Posterior, resamples: int) -> Float[np.ndarray, "resamples rows"]:
    """How often each row is drawn. A row with a frequency weight stands for that many cases."""
    weights = posterior.design.weights
    needed = _BYTES_FOR_WEIGHT * resamples * len(weights) / 1e9
    if needed > posterior.sampler.memory_gb:
        raise InputError(
            f"{resamples:,} resamples of {len(weights):,} rows need {needed:,.1f} GB, and the budget is "
            f"{posterior.sampler.memory_gb:g} GB. Take fewer resamples, or raise sampler.memory_gb."
        )
    cases = round(weights.sum())
    if cases < 2:
        raise InputError(
            f"The weights count {weights.sum():g} case(s), too few to resample. Give frequencies."
        )
    rng = np.random.default_rng(posterior.seed)
    counts = rng.multinomial(cases, weights / weights.sum(), resamples)
    # With an end level empty, the prior alone would place a cut-point that the ratios divide by.
    codes = posterior.design.outcomes[0].codes
    ends = codes[:, None] == [codes.min(), codes.max()]
    lacking = np.flatnonzero(((counts @ ends) == 0).any(axis=1))
    if len(lacking):
        warnings.warn(
            f"{len(lacking)} of {resamples} bootstrap resamples had no case of the first or the last level, "
            "and were drawn again. With so rare a level, the credible interval is more trustworthy.",
            FitWarning,
            stacklevel=5,
        )
    for _ in range(_MOST_REDRAWS):
        counts[lacking] = rng.multinomial(cases, weights / weights.sum(), len(lacking))
        lacking = lacking[((counts[lacking] @ ends) == 0).any(axis=1)]
    if len(lacking):
        raise InputError("The first or the last level weighs too little to resample. Give frequencies.")
    return counts.astype(float)
