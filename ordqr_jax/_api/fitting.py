"""From a formula or arrays to a `Fit`."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeVar

from ordqr_jax._api.progress import progress_bar
from ordqr_jax._data import Design, Reading, build_design, design_from_arrays
from ordqr_jax._engine.cores import one_blas_thread
from ordqr_jax._engine.pilot import GOOD_EFFICIENCY
from ordqr_jax._engine.prepare import data_of, draws_bytes, layout_of, prepare
from ordqr_jax._engine.result import Run
from ordqr_jax._engine.sampling import run
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._models import build_model, parse_spec
from ordqr_jax._models.base import Spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._results.fit import Fit
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._settings import Settings

# A fit with default draws that has not converged runs again, this many times as long.
_LONGER = 4

Kind = TypeVar("Kind", bound=Settings)
Levels = Sequence[Any] | Mapping[str, Sequence[Any]] | None


def fit(
    formula: str | Sequence[str],
    data: Any,
    model: Spec | None = None,
    *,
    prior: Prior | None = None,
    sampler: Sampler | None = None,
    levels: Levels = None,
    weights: Any = None,
    reading: Reading | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fit a model, by default `Quantile(0.5)`, to a pandas or polars frame or to a file.

    `formula` is a list for several outcomes. `levels` is the outcome's order, from lowest to highest.
    `weights` names a column of frequencies. `reading` settles how an ambiguous file is read.
    Ctrl-C during sampling returns the draws so far.
    """
    spec, prior, sampler = _settings(model, prior, sampler, seed)
    reading = as_settings(Reading, reading, "reading")
    with one_blas_thread():
        design = read_design(formula, data, spec, prior, levels, weights, reading)
        return _announced(sample(design, spec, prior, sampler, seed, progress))


def fit_arrays(
    y: Any,
    x: Any,
    model: Spec | None = None,
    *,
    names: Sequence[str] | None = None,
    prior: Prior | None = None,
    sampler: Sampler | None = None,
    levels: Levels = None,
    weights: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """As `fit`, from outcomes `y` and a design matrix `x` whose columns are called `names`.

    `x` is used as it is, so give it a column of ones for an intercept.
    """
    spec, prior, sampler = _settings(model, prior, sampler, seed)
    options: dict[str, Any] = {"intercept": spec._intercept, "penalised": bool(prior.penalty)}
    with one_blas_thread():
        design = design_from_arrays(y, x, names=names, levels=levels, weights=weights, **options)
        return _announced(sample(design, spec, prior, sampler, seed, progress))


def as_settings(kind: type[Kind], value: Any, name: str) -> Kind:
    """`value` if it is a `kind`, or the `kind` that a table or None describes."""
    if isinstance(value, kind):
        return value
    if value is None or isinstance(value, dict):
        return kind(**(value or {}))
    raise InputError(f"{name} cannot be {value!r:.60}. Give {kind.__name__}(...), or a [{name}] table.")


def _settings(model: Any, prior: Any, sampler: Any, seed: Any) -> tuple[Spec, Prior, Sampler]:
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed cannot be {seed!r}. Give a whole number, 0 or more.")
    spec = parse_spec({} if model is None else model)
    return spec, as_settings(Prior, prior, "prior"), as_settings(Sampler, sampler, "sampler")


def read_design(
    formula: Any, data: Any, spec: Spec, prior: Prior, levels: Levels, weights: Any, reading: Reading
) -> Design:
    formulas = [formula] if isinstance(formula, str) else formula
    if (
        not isinstance(formulas, list | tuple)
        or not formulas
        or not all(isinstance(f, str) for f in formulas)
    ):
        raise InputError('The formula comes first, as text such as "y ~ x1 + x2", or a list of such.')
    return build_design(
        formulas,
        data,
        levels=levels,
        weights=weights,
        reading=reading,
        intercept=spec._intercept,
        penalised=bool(prior.penalty),
    )


def sample(
    design: Design, spec: Spec, prior: Prior, sampler: Sampler, seed: int, progress: bool
) -> Posterior:
    model = build_model(spec, layout_of(design), prior)
    batch = prepare(model, data_of(design), spec._quantiles, prior, sampler)

    def posterior_of(result: Run) -> Posterior:
        posterior = Posterior(design, spec, prior, sampler, int(seed), result)
        posterior.batch = batch
        return posterior

    with progress_bar("Sampling", progress) as update:
        first = posterior_of(run(batch, sampler, seed, update))
    draws = _LONGER * first.run.draws.shape[2]
    affordable = draws_bytes(batch, sampler.chains, draws) < sampler.memory_gb * 5e8
    converged = not any(first.unconverged(i) for i in range(len(spec._quantiles)))
    if converged or sampler.draws or first.run.interrupted or not affordable:
        return first
    try:
        with progress_bar("Sampling again, for longer", progress) as update:
            # A proposal that only just passed its pilot may be what failed.
            second = run(batch, sampler.model_copy(update={"draws": draws}), seed, update, GOOD_EFFICIENCY)
    except KeyboardInterrupt:
        return first
    second.timings.compile += first.run.timings.compile
    second.timings.sample += first.run.timings.sample
    return posterior_of(second) if second.draws.shape[2] > first.run.draws.shape[2] else first


def _announced(posterior: Posterior) -> Fit:
    result = Fit(posterior)
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return result
