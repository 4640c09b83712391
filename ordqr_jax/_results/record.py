"""A fit as plain lists and dictionaries: what `--json` prints, and what the printed tables are made from."""

import math
from typing import Any

from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.summary import what_was_read


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fit_records(posterior: Posterior, evidence: str) -> list[dict[str, Any]]:
    """One entry for each quantile level. `evidence` names the method for the marginal likelihood."""
    model, design, run = posterior.model, posterior.design, posterior.run
    nothing = [None] * len(posterior.quantiles)
    undefined = {key: model.undefined[key] for key in ("evidence", "dic") if key in model.undefined}
    evidences = nothing if "evidence" in undefined else posterior.log_marginal_likelihood(evidence)
    dics = nothing if "dic" in undefined else posterior.dic()
    levels = {outcome.name: list(outcome.levels) for outcome in design.outcomes}
    records = []
    for i, (quantile, marginal, dic) in enumerate(zip(posterior.quantiles, evidences, dics, strict=True)):
        statistics = {column: values[i].tolist() for column, values in posterior.statistics.items()}
        records.append(
            {
                "quantile": quantile,
                "model": posterior.spec.kind,
                "method": run.methods[i],
                "chains": run.draws.shape[1],
                "draws": run.draws.shape[2],
                "acceptance": float(run.acceptance[i]),
                "converged": not posterior.unconverged(i),
                "n_obs": len(design.weights),
                "n_dropped": design.n_dropped,
                "missing": design.missing_by_column,
                "levels": levels if len(levels) > 1 else list(design.outcomes[0].levels),
                "read": what_was_read(posterior),
                "parameters": [
                    {"name": name} | {column: values[j] for column, values in statistics.items()}
                    for j, name in enumerate(model.names)
                ],
                "log_marginal_likelihood": marginal
                and {"estimate": marginal[0], "se": marginal[1], "method": evidence},
                "dic": dic,
                "undefined": undefined,
                "effects": [],
                "warnings": posterior.warnings(i),
            }
        )
    return _finite(records)
