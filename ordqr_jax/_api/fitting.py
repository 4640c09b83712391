"""From a formula or arrays to a `Fit`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ordqr_jax._api.config import Config
from ordqr_jax._api.progress import progress_bar
from ordqr_jax._data import (
    SAME_AS_LOCATION,
    Design,
    Reading,
    Survey,
    SurveyDesign,
    build_design,
    design_from_arrays,
)
from ordqr_jax._engine.pilot import GOOD_EFFICIENCY
from ordqr_jax._engine.prepare import data_of, draws_bytes, layout_of, prepare, units_of
from ordqr_jax._engine.result import Run
from ordqr_jax._engine.sampling import run
from ordqr_jax._engine.sandwich import adjusted
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._models import build_model, parse_spec
from ordqr_jax._models.base import Spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.arrays import select
from ordqr_jax._numerics.cores import one_blas_thread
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
    model: Spec | str | None = None,
    *,
    prior: Prior | None = None,
    sampler: Sampler | None = None,
    levels: Levels = None,
    weights: Any = None,
    reading: Reading | None = None,
    scale: str | None = None,
    nominal: str | None = None,
    survey: Survey | None = None,
    robust: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fit a model of an ordered outcome, whose level is j when `x'beta + error` lies between two cut-points.

    Ctrl-C during sampling returns the draws so far.

    Args:
        formula: Text such as "y ~ x1 + x2" or "y ~ x + (1 | id)", or a list of them for several outcomes.
        data: A pandas or polars frame, or the path of a file.
        model: Such as `Quantile([0.25, 0.75])` or `Probit()`, or a kind's name. The default is the median.
        prior: A `Prior`. Whatever it leaves out gets a weak default.
        sampler: A `Sampler`.
        levels: The outcome's levels from lowest to highest, where the data do not say.
        weights: Frequencies, as a column's name or an array. Sampling weights go in `survey`.
        reading: A `Reading`, which settles how an ambiguous file is read.
        scale: Covariates z, as in "~ a + b", for an error whose scale is `exp(z'g)`.
        nominal: Covariates, as in "~ a", whose slopes differ by cut-point.
        survey: A `Survey`, for intervals that allow for sampling weights, strata and clusters.
        robust: Whether to give sandwich intervals, with each row as its own cluster.
        seed: The same seed gives the same draws.
        progress: Whether a long fit shows its progress on standard error.

    >>> from ordqr_jax import anes96
    >>> result = fit("PID ~ selfLR", anes96(), "probit")
    >>> print(round(result.summary().loc["selfLR", "mean"], 2))
    0.55
    """
    spec, prior, sampler = _settings(model, prior, sampler, seed)
    reading = as_settings(Reading, reading, "reading")
    with one_blas_thread():
        design = read_design(
            formula, data, spec, prior, levels, weights, reading, scale, nominal, survey, robust
        )
        return _announced(sample(design, spec, prior, sampler, seed, progress))


def fit_arrays(
    y: Any,
    x: Any,
    model: Spec | str | None = None,
    *,
    names: Sequence[str] | None = None,
    prior: Prior | None = None,
    sampler: Sampler | None = None,
    levels: Levels = None,
    weights: Any = None,
    robust: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """As `fit`, from arrays.

    Args:
        y: The outcome, or a column for each outcome.
        x: The design matrix. It is used as it is, so give it a column of ones for an intercept.
        names: The names of its columns. The other arguments are those of `fit`.

    >>> y, x = [0, 0, 1, 0, 1, 1] * 10, [[1, value] for value in range(6)] * 10
    >>> list(fit_arrays(y, x, "logit", names=["one", "x"]).summary().index)
    ['one', 'x']
    """
    spec, prior, sampler = _settings(model, prior, sampler, seed)
    if spec._flexible:
        raise InputError("The sinh_arcsinh law needs a scale equation, and so a formula. Use fit.")
    options: dict[str, Any] = {"intercept": spec._intercept, "penalised": bool(prior.penalty)}
    with one_blas_thread():
        design = design_from_arrays(y, x, names=names, levels=levels, weights=weights, **options)
        return _announced(sample(_with_robust(design, robust), spec, prior, sampler, seed, progress))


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
    formula: Any,
    data: Any,
    spec: Spec,
    prior: Prior,
    levels: Levels,
    weights: Any,
    reading: Reading,
    scale: str | None = None,
    nominal: str | None = None,
    survey: Any = None,
    robust: bool = False,
) -> Design:
    formulas = [formula] if isinstance(formula, str) else formula
    if (
        not isinstance(formulas, list | tuple)
        or not formulas
        or not all(isinstance(f, str) for f in formulas)
    ):
        raise InputError('The formula comes first, as text such as "y ~ x1 + x2", or a list of such.')
    design = build_design(
        formulas,
        data,
        levels=levels,
        weights=weights,
        reading=reading,
        scale=SAME_AS_LOCATION if scale is None and spec._flexible else scale,
        nominal=nominal,
        survey=None if survey is None else as_settings(Survey, survey, "survey"),
        intercept=spec._intercept,
        penalised=bool(prior.penalty),
    )
    return _with_robust(design, robust)


def read_config_design(config: Config, path: Path) -> Design:
    """The design that a config describes, whose data are at `path`."""
    options = config.levels, config.weights, config.reading, config.scale, config.nominal, config.survey
    return read_design(config.formula, path, config.model, config.prior, *options, config.robust)


def _with_robust(design: Design, robust: Any) -> Design:
    """Robust intervals are those of a design in which each case was sampled by itself."""
    if not isinstance(robust, bool | np.bool_):
        raise InputError(f"robust cannot be {robust!r:.60}. Give true or false; for clusters, give a survey.")
    if not robust or design.survey:
        return design
    if (cases := design.weights.sum()) < 2:
        raise InputError(
            f"The weights count {cases:g} case(s), too few for robust intervals. Give frequencies."
        )
    rows = len(design.weights)
    strata = np.array([cases]), np.array([np.inf])
    return replace(
        design, survey=SurveyDesign(Survey(), np.ones(rows), np.zeros(rows, int), np.arange(rows), *strata)
    )


def sample(
    design: Design, spec: Spec, prior: Prior, sampler: Sampler, seed: int, progress: bool
) -> Posterior:
    model = build_model(spec, layout_of(design), prior)
    batch = prepare(model, data_of(design), spec._quantiles, prior, sampler)

    def posterior_of(result: Run) -> Posterior:
        if units := units_of(design):
            rows = design.outcomes[0].x, design.outcomes[0].codes, design.weights
            for i, draws in enumerate(result.draws):
                draws[:] = adjusted(model, select(batch.problem, i), draws, *rows, units)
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
