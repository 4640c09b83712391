"""What `ordqr fit` and `ordqr run` do."""

import json
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ordqr_jax._api.config import Config
from ordqr_jax._api.fitting import read_design, sample
from ordqr_jax._cli.printing import printable, result_as_text
from ordqr_jax._data import Design
from ordqr_jax._engine.compiled.cache import enable as enable_cache
from ordqr_jax._engine.prepare import find_method, layout_of
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Method, Model
from ordqr_jax._results.computed.bootstrap import bootstrap_records, check_resamples
from ordqr_jax._results.computed.changes import Effect, contrast, default_effects
from ordqr_jax._results.computed.effects import effect_records
from ordqr_jax._results.computed.predictions import crossing, rows_of
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.record import evidence_records, fit_records
from ordqr_jax._results.shown.summary import all_warnings
from ordqr_jax._results.stored import folder as results_folder

INTERRUPTED = 130
# Unasked, `--out` reports every covariate's effect, unless covariates x rows x levels x fits exceeds this.
_MOST_UNASKED_WORK = 5e6


class _Steps:
    """Runs what follows sampling, so that a step that fails takes none of the others with it."""

    def __init__(self) -> None:
        self.failures: list[BaseException] = []

    def attempt(self, step: Callable[..., Any], *arguments: Any) -> Any:
        """The step's result, or None. After Ctrl-C, no further step starts."""
        if any(isinstance(failure, KeyboardInterrupt) for failure in self.failures):
            return None
        try:
            return step(*arguments)
        except (Exception, KeyboardInterrupt) as failure:
            self.failures.append(failure)
            return None


def fit(
    table: dict[str, Any],
    folder: Path,
    *,
    as_json: bool,
    timings: bool,
    out: Path | None,
    overwrite: bool,
    cache: bool,
) -> None:
    """Run a config whose paths are relative to `folder`."""
    config = Config(**table)
    path = folder / Path(config.data).expanduser()
    design = read_design(
        config.formula, path, config.model, config.prior, config.levels, config.weights, config.reading
    )
    model = build_model(config.model, layout_of(design), config.prior)
    _check_evidence(config, model)
    if config.bootstrap is not None:
        check_resamples(config.bootstrap, model)
    with warnings.catch_warnings(record=True) as left_out:
        warnings.simplefilter("always", FitWarning)
        effects = _checked_effects(config, design, model, for_report=out is not None)
    if out:
        out = out.expanduser()
        results_folder.check(out, overwrite)
    if cache:
        enable_cache()
    posterior = sample(design, config.model, config.prior, config.sampler, config.seed, progress=True)

    steps = _Steps()
    saved = out and steps.attempt(results_folder.save_fit, out, posterior, overwrite)
    result = _result(posterior, config, effects, steps)
    if timings:
        result["seconds"] = asdict(posterior.run.timings)
    try:
        print(json.dumps(result, indent=1) if as_json else result_as_text(result), flush=True)
        for text in [*(str(warning.message) for warning in left_out), *all_warnings(posterior)]:
            print(f"Warning: {printable(text)}", file=sys.stderr)
    finally:
        # Even if the output was a pipe that has closed.
        if out and saved:
            steps.attempt(results_folder.write_tables, out, result)
            steps.attempt(results_folder.write_report, out, posterior, result)
    if saved and steps.failures:
        print(f"The fit is saved in {printable(str(saved))}, but a later step failed.", file=sys.stderr)
    if steps.failures:
        raise steps.failures[0]
    if posterior.run.interrupted:
        sys.exit(INTERRUPTED)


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
        varies = design.covariates and design.table[list(design.covariates)].nunique().max() > 1
        if not for_report or "predictions" in model.undefined or not varies:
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
        contrast(design, effect)
    return config.effects


def _result(posterior: Posterior, config: Config, effects: Sequence[Effect], steps: _Steps) -> dict[str, Any]:
    undefined = posterior.model.undefined
    evidences = (
        None if "evidence" in undefined else steps.attempt(evidence_records, posterior, config.evidence)
    )
    dics = None if "dic" in undefined else steps.attempt(posterior.dic)
    changes = steps.attempt(effect_records, posterior, effects) if effects else None
    resampled = steps.attempt(bootstrap_records, posterior, config.bootstrap) if config.bootstrap else None
    result: dict[str, Any] = {"fits": fit_records(posterior, evidences, dics, changes, resampled)}
    if len(posterior.quantiles) > 1 and "predictions" not in undefined:
        result["crossing"] = steps.attempt(crossing, posterior, rows_of(posterior, None, None))
    return result
