"""Several fits of the same outcomes, side by side."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import Design
from ordqr_jax._data.design.grouping import Grouping, combine
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._results.computed import loo as cross_validation
from ordqr_jax._results.computed.tiles import DRAWS
from ordqr_jax._results.fit import Fit, posteriors_of
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.estimates import figure
from ordqr_jax._results.shown.grid import Grid
from ordqr_jax._results.shown.summary import Displayed

# The columns that are printed, each with its heading and format.
_PRINTED = {
    "log_marginal_likelihood": ("log evidence", ".2f"),
    "log_bayes_factor": ("log BF", "z.2f"),
    "dic": ("DIC", ".1f"),
    "p_d": ("p_D", ".1f"),
    "elpd_diff": ("elpd_diff", "z.1f"),
    "elpd_diff_se": ("its se", ".1f"),
}
_SAME_ROWS = (
    "Fit both to the same rows in the same order, after dropping those that miss any column that either uses."
)


def compare(fits: Mapping[Any, Fit] | Sequence[Fit], *, loo: bool = False) -> pd.DataFrame:
    """One row for each fit and quantile, from the highest marginal likelihood down.

    `bayes_factor` is a row's marginal likelihood over the best row's. A figure that a model does not define
    is NaN; rows without a marginal likelihood come last, by DIC. Fits of different rows are refused.

    Args:
        fits: A mapping from names to fits, or a list of fits, which are numbered from 0.
        loo: Adds `elpd_loo`, and its difference from the highest with that difference's standard error.
            If any fit is a panel, every fit leaves out its groups.

    >>> import ordqr_jax as oq
    >>> fits = {x: oq.fit(f"PID ~ {x}", oq.anes96()) for x in ("age", "selfLR")}
    >>> oq.compare(fits)["bayes_factor"].round(3).to_dict()
    {'selfLR': 1.0, 'age': 0.0}
    """
    posteriors = posteriors_of(fits, "compare")
    first = next(iter(posteriors))
    for posterior in posteriors.values():
        # Without even a DIC, a fit would have no figure to be ranked by.
        posterior.require("dic")
    for (one, ours), (other, theirs) in combinations(posteriors.items(), 2):
        if reason := _difference(ours.design, theirs.design):
            raise InputError(f"The fits {one!r} and {other!r} cannot be compared: {reason}. {_SAME_ROWS}")
        if reason := _doubt(ours.design, theirs.design):
            text = f"The fits {one!r} and {other!r} may be of different rows: {reason}."
            warnings.warn(f"{text} If so, this comparison means nothing.", FitWarning, stacklevel=2)
    rows, elpds, grouping = [], [], _common_grouping(posteriors) if loo else None
    for name, posterior in posteriors.items():
        if not Fit(posterior).converged:
            text = f"The fit {name!r} has not converged, so do not rely on its figures. Raise sampler.draws."
            warnings.warn(text, FitWarning, stacklevel=2)
        rows += [{"fit": name} | row for row in _figures(posterior)]
        for index in range(len(posterior.quantiles) if loo else 0):
            elpds.append(_elpds(posterior, index, grouping))
    table = pd.DataFrame(rows).set_index("fit").astype(float)
    log_factor = table["log_marginal_likelihood"] - table["log_marginal_likelihood"].max()
    table.insert(3, "log_bayes_factor", log_factor.to_numpy())
    table.insert(4, "bayes_factor", np.exp(log_factor.to_numpy()))
    if loo:
        weights = np.ones(len(grouping.labels)) if grouping else posteriors[first].design.weights
        table["elpd_loo"] = np.array(elpds) @ weights
        best = elpds[table["elpd_loo"].argmax()]
        table[["elpd_diff", "elpd_diff_se"]] = [cross_validation.total(e - best, weights) for e in elpds]
    table = table.sort_values(["log_marginal_likelihood", "dic"], ascending=[False, True])
    reasons = dict.fromkeys(p.model.undefined.get("evidence", "") for p in posteriors.values())
    notes = ["Best first. BF is the Bayes factor against the first row.", *filter(None, reasons)]
    notes += [f"elpd leaves out one group of {grouping.name} at a time."] if grouping else []
    return Displayed.of(table, [_grid(table), *notes])


def _common_grouping(posteriors: Mapping[Any, Posterior]) -> Grouping | None:
    """The groups that every fit leaves out, as elpds of different units cannot be compared."""
    panels = {name: each.design.groups[0] for name, each in posteriors.items() if each.design.groups}
    for (one, ours), (other, theirs) in combinations(panels.items(), 2):
        if not len(ours.labels) == len(theirs.labels) == len(combine([ours.codes, theirs.codes])[1]):
            raise InputError(
                f"The fits {one!r} and {other!r} group the rows differently, so their LOO cannot be "
                "compared. Leave out loo, and compare their marginal likelihoods."
            )
    return next(iter(panels.values()), None)


def _elpds(posterior: Posterior, index: int, grouping: Grouping | None) -> np.ndarray:
    elpds = cross_validation.pointwise(posterior, index, DRAWS, grouping).elpd_loo
    if grouping is None or not posterior.design.groups:
        return elpds
    # The same groups may have other ids here, and so another order.
    return elpds[posterior.design.groups[0].codes[combine([grouping.codes])[1]]]


def _grid(table: pd.DataFrame) -> Grid:
    printed = {column: shown for column, shown in _PRINTED.items() if column in table}
    body = [
        [f"{name}" + ("" if np.isnan(row["quantile"]) else f" at {row['quantile']:g}")]
        + [figure(row[column], form) for column, (_, form) in printed.items()]
        for name, row in table.iterrows()
    ]
    return Grid([["", *(heading for heading, _ in printed.values())]], body)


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
    # In a table sorted by the outcome, different rows can have the same outcomes.
    if _from_other_rows(one, other) and (names := _columns_that_differ(one, other)):
        how = "dropped" if one.n_dropped and other.n_dropped else "use"
        return f"they {how} different rows, as their values of {names[0]!r} show"
    return None


def _doubt(one: Design, other: Design) -> str | None:
    """Why two designs may not be of the same observations. A column that was recoded looks the same."""
    if one.formulas and other.formulas and (names := _columns_that_differ(one, other)):
        return f"their values of {names[0]!r} differ"
    ours, theirs = (_fingerprints(design) for design in (one, other))
    if ours & theirs:
        return None
    if _from_other_rows(one, other):
        return "their rows have different labels, and they share no covariate"
    return "they share no covariate" if ours and theirs and not (one.formulas and other.formulas) else None


def _from_other_rows(one: Design, other: Design) -> bool:
    if one.rows is None or other.rows is None:
        return bool(one.n_dropped and other.n_dropped) and one.missing_by_column != other.missing_by_column
    return not one.rows.equals(other.rows)


def _fingerprints(design: Design) -> set[bytes]:
    """One for each column that varies and is not an outcome."""
    outcomes = {outcome.name for outcome in design.outcomes}
    return {
        hashlib.sha256(pd.util.hash_array(_plain(column)).tobytes()).digest()
        for name, column in design.table.items()
        if name not in outcomes and column.nunique() > 1
    }


def _plain(column: pd.Series) -> np.ndarray:
    """The same for a column of numbers and for a factor whose labels are those numbers."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return column.astype(float if pd.api.types.is_numeric_dtype(values) else object).to_numpy()


def _columns_that_differ(one: Design, other: Design) -> list[str]:
    outcomes = {outcome.name for outcome in (*one.outcomes, *other.outcomes)}
    shared = [name for name in one.table if name in other.table and name not in outcomes]
    return [
        name
        for name in shared
        if not pd.Series(_plain(one.table[name])).equals(pd.Series(_plain(other.table[name])))
    ]
