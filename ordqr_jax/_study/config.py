"""A study's config, checked in full and turned into cells before anything is fitted or written."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ordqr_jax._data import SAME_AS_LOCATION, Survey
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._models import build_model, parse_spec
from ordqr_jax._models.base import Layout, Spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._settings import Settings
from ordqr_jax._study.dependence import INTERCEPT
from ordqr_jax._study.design import Simulated
from ordqr_jax._study.estimators import DEFAULT_CHAINS, Baseline, Bayesian, ContinuousQuantile, Estimator
from ordqr_jax._study.grid import Point, expand, tidy
from ordqr_jax._study.sources import Source, Stack, parse_source
from ordqr_jax._study.survey import sandwich_of
from ordqr_jax._study.terms import with_terms
from ordqr_jax._study.truth import latent_slopes, true_values


class Config(Settings):
    design: Any
    estimator: Any = Field(default_factory=dict)
    replications: int | None = Field(
        None, ge=1, le=2**31, strict=True, description="a whole number from 1 to 2**31"
    )
    seed: int = Field(0, ge=0, lt=2**63, strict=True, description="a whole number from 0 to 2**63 - 1")
    chunk: int | None = Field(None, ge=1, le=2**16, strict=True, description="a whole number from 1 to 65536")


class _Stated(Settings):
    _table = "design"

    truth: dict[str, float] = Field(default_factory=dict, description="a table of numbers, by parameter")


class EstimatorTable(Settings):
    _table = "estimator"

    model: dict[str, Any] = Field(
        default_factory=dict, description="a table, or a model such as Quantile(0.5)"
    )
    prior: Prior = Field(default_factory=Prior)
    sampler: Sampler = Field(default_factory=Sampler)
    scale: str | None = Field(default=None, description='covariates, as in "~ x1 + x2"')
    groups: str | None = Field(default=None, description='group terms, as in "(1 | group)"')
    survey: Survey | None = Field(
        default=None, description='a table, as in { weights = "weight", cluster = "cluster" }'
    )
    robust: bool = False
    scale_free: bool | None = None
    truth: dict[str, float] | Literal["latent"] = Field(
        default_factory=dict, description='a table of numbers by parameter, or "latent"'
    )


@dataclass(frozen=True)
class Cell:
    """One estimator at one quantile on one design."""

    design: Point
    estimator: Point
    quantile: float | None
    source: Source
    fitter: Estimator
    # For each parameter; NaN where there is none.
    truth: np.ndarray
    # The parameters that selection counts and APMSE are about.
    slopes: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    replications: int
    seed: int
    chunk: int | None
    cells: list[Cell]
    # What decides the results. Defaults are left out, so that a setting added later is not a change.
    description: dict[str, Any]


def plan(table: Mapping[str, Any], begun_with: Mapping[str, int] | None = None) -> Plan:
    """The cells of a config. `begun_with` has each estimator's `prior.defaults` in a study that resumes."""
    config = Config(**table)
    estimators = [
        (point, _keeping_defaults(EstimatorTable(**point.table), (begun_with or {}).get(tidy(point.name))))
        for point in expand(config.estimator, "estimator")
    ]
    designs, cells = {}, []
    for design in expand(config.design, "design"):
        stated = _Stated(truth=design.table.get("truth", {})).truth
        source = parse_source({key: value for key, value in design.table.items() if key != "truth"})
        designs[design.name] = source.description | {"truth": stated}
        own = [cell for pair in estimators for cell in _cells(design, source, stated, *pair)]
        _check_names(stated, [name for cell in own for name in cell.fitter.names], "design")
        cells += own
    for point, settings in estimators:
        names = [name for cell in cells if cell.estimator is point for name in cell.fitter.names]
        _check_names({} if settings.truth == "latent" else settings.truth, names, "estimator")
    description = {
        "seed": config.seed,
        "chunk": config.chunk,
        "design": designs,
        "estimator": {point.name: _describe(settings) for point, settings in estimators},
    }
    return Plan(_replications(config, cells), config.seed, config.chunk, cells, description)


def _keeping_defaults(settings: EstimatorTable, defaults: int | None) -> EstimatorTable:
    """The default priors that a study began with hold to its end, unless the config names others."""
    if defaults is None or "defaults" in settings.prior.model_fields_set:
        return settings
    return settings.model_copy(update={"prior": settings.prior.model_copy(update={"defaults": defaults})})


def _replications(config: Config, cells: list[Cell]) -> int:
    available = min((cell.source.count for cell in cells if isinstance(cell.source, Stack)), default=None)
    if (count := config.replications or available) is None:
        raise InputError(
            "The setting 'replications' is needed. Put it at the top, as in replications = 1000."
        )
    if available and count > available:
        raise InputError(
            f"replications is {count:,}, and the stack has {available:,} data sets. "
            f"Give from 1 to {available:,}."
        )
    return count


def _check_names(truth: dict[str, float], names: list[str], key: str) -> None:
    if unknown := [name for name in truth if name not in names]:
        raise InputError(
            f"{key}.truth names {unknown[0]!r}, which is not a parameter. "
            f"{suggestion(unknown[0], dict.fromkeys(names))}"
        )


def _spec(table: dict[str, Any]) -> Any:
    return ContinuousQuantile(**table) if table.get("kind") == "continuous_quantile" else parse_spec(table)


def _sampler(settings: EstimatorTable) -> Sampler:
    given = "chains" in settings.sampler.model_fields_set
    return settings.sampler if given else settings.sampler.model_copy(update={"chains": DEFAULT_CHAINS})


def _describe(settings: EstimatorTable) -> dict[str, Any]:
    spec, sampler = _spec(settings.model), _sampler(settings)
    model = spec.model_dump(mode="json", exclude_defaults=True) | {"kind": spec.kind}
    if "quantile" in settings.model:
        model["quantile"] = list(spec._quantiles)
    sampling = sampler.model_dump(mode="json", exclude_defaults=True, exclude={"memory_gb"})
    described = settings.model_dump(mode="json", exclude_defaults=True)
    if not isinstance(spec, ContinuousQuantile):
        # This one is always recorded, because its default changes between releases.
        described["prior"] = described.get("prior", {}) | {"defaults": settings.prior.defaults}
    return described | {"model": model, "sampler": sampling | {"chains": sampler.chains}}


def _cells(
    design: Point, source: Source, stated: dict[str, float], estimator: Point, settings: EstimatorTable
) -> Iterator[Cell]:
    spec, layout = _spec(settings.model), source.layout
    quantiles = spec._quantiles
    if isinstance(source, Simulated) and "quantile" not in settings.model and quantiles != (None,):
        quantiles = _spec(settings.model | {"quantile": source.error.quantile})._quantiles
    if INTERCEPT in layout.columns[0]:
        raise InputError(f"Only a column of ones can be called {INTERCEPT!r}. Change design.names.")
    if isinstance(spec, ContinuousQuantile) or spec._intercept:
        layout = replace(layout, columns=tuple((INTERCEPT, *columns) for columns in layout.columns))
    for quantile in quantiles:
        if isinstance(spec, ContinuousQuantile):
            fitter, derived, slopes = _baseline(layout, quantile, settings)
        else:
            fitter, derived, slopes = _bayesian(
                source, _fitter(source, spec, layout, quantile, settings), settings
            )
        fitter.check(source.rows)
        known = derived | stated | _stated_by_estimator(settings, source, quantile)
        truth = np.array([known.get(name, np.nan) for name in fitter.names])
        yield Cell(design, estimator, quantile, source, fitter, truth, slopes)


def _stated_by_estimator(
    settings: EstimatorTable, source: Source, quantile: float | None
) -> dict[str, float]:
    if settings.truth != "latent":
        return settings.truth
    if not isinstance(source, Simulated) or len(source.coefficients) > 1:
        raise InputError(
            'truth = "latent" needs a design with coefficients, and one outcome. Give a table of numbers.'
        )
    return latent_slopes(source, quantile)


Parts = tuple[Estimator, dict[str, float], tuple[str, ...]]


def _baseline(layout: Layout, quantile: float, settings: EstimatorTable) -> Parts:
    """It works in units of the levels' numbers, so the design implies no true value for it."""
    if len(layout.outcomes) > 1 or settings.model_fields_set - {"model", "truth"}:
        raise InputError(
            "The continuous_quantile baseline takes one outcome, and no prior, sampler, scale, groups, "
            "survey, robust or scale_free. Remove those, or change the model."
        )
    return Baseline(layout.columns[0], quantile), {}, layout.columns[0][1:]


def _fitter(
    source: Source, spec: Spec, layout: Layout, quantile: float | None, settings: EstimatorTable
) -> Bayesian:
    scale = SAME_AS_LOCATION if settings.scale is None and spec._flexible else settings.scale
    sandwich = sandwich_of(settings.survey, settings.robust, source)
    layout = replace(with_terms(layout, scale, settings.groups), sandwich=sandwich is not None)
    if layout.groups:
        _check_groups(source, layout)
    model = build_model(spec, layout, settings.prior)
    return Bayesian(model, quantile, settings.prior, _sampler(settings), sandwich)


def _check_groups(source: Source, layout: Layout) -> None:
    if not (isinstance(source, Simulated) and source.groups):
        raise InputError("estimator.groups needs a panel. Set design.groups in every design, or remove it.")
    slopes = any(effect != INTERCEPT for group in layout.groups for effect in group.effects)
    if slopes and source.groups.shared_covariates == 1:
        raise InputError(
            "With design.groups.shared_covariates = 1 no covariate varies within a group, so no group has a "
            "slope of its own. Lower it, or leave the slopes out of estimator.groups."
        )


def _bayesian(source: Source, plain: Bayesian, settings: EstimatorTable) -> Parts:
    def slopes_of(names: Any) -> tuple[str, ...]:
        return tuple(name for name in names if name.rpartition("|")[2] != INTERCEPT)

    model, quantile = plain.model, plain.quantile
    # A model lists first the coefficients that it is read by.
    slopes, derived = slopes_of(next(iter(model.blocks.values()))), {}
    extended = replace(plain, with_scale_free=True)
    free_slopes = tuple(f"scale_free[{name}]" for name in slopes_of(model.blocks["beta"]))
    if isinstance(source, Simulated):
        values = zip(extended.names, np.concatenate(true_values(source, model, quantile)), strict=True)
        derived = {name: float(value) for name, value in values if np.isfinite(value)}
    # Where the design leaves the latent scale open, the table is about the scale-free slopes instead.
    only_free_known = not derived.keys() >= set(slopes) and derived.keys() >= set(free_slopes)
    if only_free_known and settings.scale_free is not False:
        return extended, derived, free_slopes
    return extended if settings.scale_free else plain, derived, slopes
