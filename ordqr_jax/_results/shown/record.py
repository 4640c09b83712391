"""A fit as plain lists and dictionaries: what `--json` prints, and what the printed tables are made from."""

import math
from collections.abc import Sequence
from typing import Any

from ordqr_jax._results.computed.intervals import INTERVAL, statistics
from ordqr_jax._results.computed.selection import selected_names
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.summary import what_was_read


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def evidence_records(posterior: Posterior, method: str) -> list[dict[str, Any]]:
    pairs = posterior.log_marginal_likelihood(method)
    return [{"estimate": estimate, "se": se, "method": method} for estimate, se in pairs]


def fit_records(
    posterior: Posterior,
    evidences: Sequence[dict[str, Any]] | None,
    dics: Sequence[dict[str, float]] | None,
    effects: Sequence[list[dict[str, Any]]] | None,
    bootstraps: Sequence[list[dict[str, Any]]] | None,
    interval: float = INTERVAL,
    groups: Sequence[list[dict[str, Any]]] | None = None,
) -> list[dict[str, Any]]:
    """One entry for each quantile. A figure that was not computed is None."""
    model, design, run = posterior.model, posterior.design, posterior.run
    undefined = {key: model.undefined[key] for key in ("evidence", "dic") if key in model.undefined}
    levels = {outcome.name: list(outcome.levels) for outcome in design.outcomes}
    # Selection is what a penalty's strength and the ratios are there for.
    selects = model.blocks.get("lambda") or model.blocks.get("ratio")
    found = statistics(posterior, interval)
    records = []
    for i, quantile in enumerate(posterior.quantiles):
        columns = {column: values[i].tolist() for column, values in found.items()}
        records.append(
            {
                "quantile": quantile,
                "model": posterior.spec.kind,
                "method": run.methods[i],
                "chains": run.draws.shape[1],
                "draws": run.draws.shape[2],
                "acceptance": float(run.acceptance[i]),
                "divergences": None if run.divergences is None else int(run.divergences[i]),
                "converged": not posterior.unconverged(i),
                "n_obs": len(design.weights),
                "n_dropped": design.n_dropped,
                "missing": design.missing_by_column,
                "levels": levels if len(levels) > 1 else list(design.outcomes[0].levels),
                "read": what_was_read(posterior),
                "interval": interval,
                "parameters": [
                    {"name": name} | {column: values[j] for column, values in columns.items()}
                    for j, name in enumerate(model.names)
                ],
                "log_marginal_likelihood": evidences[i] if evidences else None,
                "dic": dics[i] if dics else None,
                "undefined": undefined,
                "effects": effects[i] if effects else [],
                "group_effects": groups[i] if groups else [],
                "selected": selected_names(posterior, i, interval) if selects else None,
                "bootstrap": bootstraps[i] if bootstraps else [],
                "warnings": posterior.warnings(i),
            }
        )
    return _finite(records)


def flat_tables(fits: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """The rows of the tables that the fits have, by the names of their files."""
    tables: dict[str, list[dict[str, Any]]] = {
        "parameters": [],
        "evidence": [],
        "effects": [],
        "group_effects": [],
        "bootstrap": [],
    }
    for fit in fits:
        quantile = {} if fit["quantile"] is None else {"quantile": fit["quantile"]}
        for name in ("parameters", "effects", "group_effects", "bootstrap"):
            tables[name] += [quantile | row for row in fit[name]]
        marginal = fit["log_marginal_likelihood"]
        figures = {"log_marginal_likelihood": marginal["estimate"], "se": marginal["se"]} if marginal else {}
        if figures := figures | (fit["dic"] or {}):
            tables["evidence"].append(quantile | figures)
    return {name: rows for name, rows in tables.items() if rows}
