"""What `ordqr fit` and `ordqr run` do."""

import json
import sys
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ordqr_jax._api.config import Config
from ordqr_jax._api.fitting import read_config_design, sample
from ordqr_jax._cli.keeping import Steps, rescue, what_was_kept
from ordqr_jax._cli.printing import result_as_text, tell, write
from ordqr_jax._data import Design
from ordqr_jax._engine.methods import find_method
from ordqr_jax._engine.prepare import layout_of
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Method, Model
from ordqr_jax._models.grouped.given import NO_PRIOR
from ordqr_jax._models.grouped.model import Grouped
from ordqr_jax._numerics.cores import one_blas_thread
from ordqr_jax._results.computed.bootstrap import bootstrap_records, check_resamples
from ordqr_jax._results.computed.changes import Effect, average_of, default_effects
from ordqr_jax._results.computed.group_effects import group_records, require_groups
from ordqr_jax._results.computed.intervals import INTERVAL, tails
from ordqr_jax._results.computed.named_groups import find_group, records_for_groups
from ordqr_jax._results.computed.predictions import crossing
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.record import evidence_records, fit_records
from ordqr_jax._results.shown.summary import all_warnings
from ordqr_jax._results.stored import folder as results_folder

INTERRUPTED = 130
# Unasked, `--out` reports every covariate's effect, unless covariates x rows x levels x fits exceeds this.
_MOST_UNASKED_WORK = 5e6
# It reports each group's effects too, unless rows x effects squared x fits exceeds this.
_MOST_UNASKED_GROUP_WORK = 1e5


def fit(
    table: dict[str, Any],
    folder: Path,
    *,
    as_json: bool,
    timings: bool,
    out: Path | None,
    overwrite: bool,
    interval: float = INTERVAL,
) -> None:
    """Run a config whose paths are relative to `folder`."""
    config = Config(**table)
    tails(interval)
    path = folder / Path(config.data).expanduser()
    with one_blas_thread():
        design = read_config_design(config, path)
    model = build_model(config.model, layout_of(design), config.prior)
    _check_evidence(config, model)
    if config.bootstrap is not None:
        check_resamples(config.bootstrap, model)
    with warnings.catch_warnings(record=True) as left_out:
        warnings.simplefilter("always", FitWarning)
        effects = _checked_effects(config, design, model, for_report=out is not None)
        with_groups = _wants_group_effects(config, design, for_report=out is not None)
    if out:
        out = out.expanduser()
        results_folder.check(out, overwrite)
    with one_blas_thread():
        posterior = sample(design, config.model, config.prior, config.sampler, config.seed, progress=True)

    steps = Steps()
    kept = out and (steps.attempt(results_folder.save_fit, out, posterior, overwrite) or rescue(posterior))
    result = _result(posterior, config, effects, with_groups, interval, steps)
    notices = list(dict.fromkeys(str(warning.message) for warning in left_out))
    for record in result["fits"]:
        record["warnings"] = [*notices, *record["warnings"]]
    if timings:
        result["seconds"] = asdict(posterior.run.timings)
    text = (
        json.dumps(result, indent=1)
        if as_json
        else result_as_text(posterior, result, bool(config.group_effects))
    )
    # The tables are written first, because a pager may hold the output for as long as its reader likes.
    if kept:
        steps.attempt(results_folder.write_tables, kept, result)
    printed = _print(text, steps)
    if not printed and not out and (kept := rescue(posterior)):
        steps.attempt(results_folder.write_tables, kept, result)
    for warning in [*notices, *all_warnings(posterior)]:
        tell(f"Warning: {warning}")
    if kept and out:
        steps.attempt(results_folder.write_report, kept, posterior, result)
    if steps.failures:
        if out or not printed:
            tell(what_was_kept(kept, out, printed))
        raise steps.failures[0]
    if posterior.run.interrupted:
        sys.exit(INTERRUPTED)


def _print(text: str, steps: Steps) -> bool:
    """Not one of the steps, because whatever is ready is printed even after Ctrl-C."""
    try:
        write(text, sys.stdout)
    except OSError as error:
        steps.failures.append(error)
        return False
    return True


def _check_evidence(config: Config, model: Model) -> None:
    method = find_method(model, config.sampler.method)
    if config.evidence == "chib" and type(method).evidence is Method.evidence:
        raise InputError(
            model.undefined.get("evidence")
            or f"Chib's method is not available for the sampler {config.sampler.method!r}. "
            'Set evidence to "bridge", or sampler.method to "gibbs".'
        )


def _checked_effects(config: Config, design: Design, model: Model, for_report: bool) -> Sequence[Effect]:
    """The effects to report. A mistake in one must show now, and not after the sampling."""
    if not config.effects:
        work = len(design.weights) * len(config.model._quantiles) * sum(model.layout.n_levels)
        work *= sum(map(len, model.layout.columns))
        if isinstance(model, Grouped):
            work *= round(model.cumulative_cost / model.likelihood.cost)
        varies = (design.table[name].nunique() > 1 for name in design.covariates)
        if not for_report or "predictions" in model.undefined or not any(varies):
            return ()
        if work > _MOST_UNASKED_WORK:
            text = "The report has no effects, as they would take long. Ask for them with --set effects=all."
            warnings.warn(text, FitWarning, stacklevel=1)
            return ()
    if reason := model.undefined.get("predictions"):
        raise InputError(reason)
    if isinstance(config.effects, str) or not config.effects:
        return default_effects(design)
    for effect in config.effects:
        if effect.prior and (reason := model.undefined.get("prior")):
            raise InputError(reason)
        average_of(design, effect)
        if effect.group is not None:
            find_group(design, effect.group)
            if effect.prior:
                raise InputError(NO_PRIOR)
    return config.effects


def _wants_group_effects(config: Config, design: Design, for_report: bool) -> bool:
    if config.group_effects:
        require_groups(design)
    if config.group_effects is not None or not (for_report and design.groups):
        return bool(config.group_effects)
    effects = sum(len(grouping.effects) for grouping in design.groups)
    if len(design.weights) * effects**2 * len(config.model._quantiles) <= _MOST_UNASKED_GROUP_WORK:
        return True
    text = "The report has no group effects, as they would take long. Ask with --set group_effects=true."
    warnings.warn(text, FitWarning, stacklevel=1)
    return False


def _result(
    posterior: Posterior,
    config: Config,
    effects: Sequence[Effect],
    with_groups: bool,
    interval: float,
    steps: Steps,
) -> dict[str, Any]:
    undefined = posterior.model.undefined
    evidences = (
        None if "evidence" in undefined else steps.attempt(evidence_records, posterior, config.evidence)
    )
    dics = None if "dic" in undefined else steps.attempt(posterior.dic)
    changes = steps.attempt(records_for_groups, posterior, effects, interval) if effects else None
    groups = steps.attempt(group_records, posterior, interval) if with_groups else None
    resampled = (
        steps.attempt(bootstrap_records, posterior, config.bootstrap, interval) if config.bootstrap else None
    )
    result: dict[str, Any] = {
        "fits": fit_records(posterior, evidences, dics, changes, resampled, interval, groups)
    }
    if len(posterior.quantiles) > 1 and "predictions" not in undefined:
        result["crossing"] = steps.attempt(crossing, posterior)
    return result
