"""Several fits of the same outcomes, side by side."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import Design
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._results.computed import loo as cross_validation
from ordqr_jax._results.computed.tiles import DRAWS
from ordqr_jax._results.fit import Fit
from ordqr_jax._results.posterior import Posterior


def compare(fits: Mapping[Any, Fit] | Sequence[Fit], *, loo: bool = False) -> pd.DataFrame:
    """One row for each fit and quantile level, from the highest marginal likelihood down.

    `fits` maps names to fits; those in a list are numbered from 0. `bayes_factor` is a row's marginal
    likelihood over the best row's. `loo=True` adds `elpd_loo`, and its difference from the highest.
    A figure that a model does not define is NaN; rows without a marginal likelihood come last, by DIC.
    """
    named = dict(enumerate(fits)) if isinstance(fits, list | tuple) else fits
    if not isinstance(named, Mapping) or not named or not all(isinstance(f, Fit) for f in named.values()):
        raise InputError('Give the fits in a list or by name, as in compare({"small": fit1, "large": fit2}).')
    posteriors = {name: fit._posterior for name, fit in named.items()}
    first = next(iter(posteriors))
    for name, posterior in posteriors.items():
        if reason := _difference(posteriors[first].design, posterior.design):
            raise InputError(
                f"The fits {first!r} and {name!r} cannot be compared: {reason}. Fit both to the same rows "
                "in the same order, after dropping those that miss any column that either uses."
            )
    rows, elpds = [], []
    for name, posterior in posteriors.items():
        if not named[name].converged:
            text = f"The fit {name!r} has not converged, so do not rely on its figures. Raise sampler.draws."
            warnings.warn(text, FitWarning, stacklevel=2)
        rows += [{"fit": name} | row for row in _figures(posterior)]
        for level in range(len(posterior.quantiles) if loo else 0):
            elpds.append(cross_validation.pointwise(posterior, level, DRAWS).elpd_loo)
    table = pd.DataFrame(rows).set_index("fit").astype(float)
    log_factor = table["log_marginal_likelihood"] - table["log_marginal_likelihood"].max()
    table.insert(3, "log_bayes_factor", log_factor.to_numpy())
    table.insert(4, "bayes_factor", np.exp(log_factor.to_numpy()))
    if loo:
        weights = posteriors[first].design.weights
        table["elpd_loo"] = np.array(elpds) @ weights
        best = elpds[table["elpd_loo"].argmax()]
        table[["elpd_diff", "elpd_diff_se"]] = [cross_validation.total(e - best, weights) for e in elpds]
    return table.sort_values(["log_marginal_likelihood", "dic"], ascending=[False, True])


def _figures(posterior: Posterior) -> list[dict[str, Any]]:
    undefined, count = posterior.model.undefined, len(posterior.quantiles)
    evidences = (
        [(np.nan, np.nan)] * count if "evidence" in undefined else posterior.log_marginal_likelihood("bridge")
    )
    dics = [{}] * count if "dic" in undefined else posterior.dic()
    return [
        {"quantile": quantile, "log_marginal_likelihood": estimate, "se": se}
        | {key: dic.get(key, np.nan) for key in ("dic", "p_d")}
        for quantile, (estimate, se), dic in zip(posterior.quantiles, evidences, dics, strict=True)
    ]


def _difference(one: Design, other: Design) -> str | None:
    """Why two designs' likelihoods are not of the same observations."""
    if len(one.weights) != len(other.weights):
        return f"they use {len(one.weights):,} and {len(other.weights):,} rows"
    if not np.array_equal(one.weights, other.weights):
        return "their weights differ"
    ours, theirs = (sorted(outcome.codes.tolist() for outcome in d.outcomes) for d in (one, other))
    if ours != theirs:
        names = [", ".join(outcome.name for outcome in design.outcomes) for design in (one, other)]
        if names[0] != names[1]:
            return f"their outcomes are {names[0]} and {names[1]}"
        return f"their values of {names[0]}, or the order of its levels, differ"
    # In a table sorted by the outcome, different rows can be dropped and leave the same outcomes.
    if one.n_dropped and other.n_dropped and one.missing_by_column != other.missing_by_column:
        for name in one.table.columns.intersection(other.table.columns):
            if not one.table[name].astype(object).equals(other.table[name].astype(object)):
                return f"they dropped different rows, as their values of {name!r} show"
    return None
