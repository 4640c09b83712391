"""A fit as the tree of labelled arrays that ArviZ reads."""

import copy
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Model
from ordqr_jax._results.computed.frames import index_of
from ordqr_jax._results.computed.loo import group_log_likelihoods, log_likelihoods
from ordqr_jax._results.computed.named_groups import with_rows
from ordqr_jax._results.computed.predictions import simulated_codes
from ordqr_jax._results.computed.tiles import Draws, at_quantile, check_count, check_result_size, thinned
from ordqr_jax._results.posterior import Posterior

# Not "quantile", which xarray's own method of that name takes for its result.
QUANTILE = "quantile_level"


def to_datatree(
    posterior: Posterior,
    quantile: float | None = None,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    draws: int | None = None,
    seed: int = 0,
) -> xr.DataTree:
    """The arguments are those of `Fit.to_datatree`."""
    indices = list(range(len(posterior.quantiles))) if quantile is None else [index_of(posterior, quantile)]
    chains, length = posterior.run.draws.shape[1:3]
    # The start of each chain, and not a thinned chain, so that ArviZ sees the true autocorrelation.
    kept = length if draws is None else max(1, min(length, check_count(draws) // chains))
    values = posterior.run.draws[indices, :, :kept]
    axes: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(kept)}
    if len(indices) > 1:
        axes[QUANTILE] = np.array(posterior.quantiles)
    if log_likelihood:
        posterior.require("loo")
    by_case = log_likelihood or posterior_predictive
    if by_case and len(indices) > 1:
        raise InputError(
            "Each quantile is a model of its own, and ArviZ would pool them. "
            f"Pick one, as in quantile={posterior.quantiles[0]:g}."
        )
    cases = _cases(posterior) if by_case else np.arange(len(posterior.design.weights))
    groups = {
        "posterior": _parameters(posterior, values, axes),
        "observed_data": _outcomes(
            posterior, np.stack([o.codes[cases] for o in posterior.design.outcomes], 1), {}
        ),
        "sample_stats": _sample_stats(posterior, indices, values, axes),
    }
    size = (16 * log_likelihood + 6 * posterior_predictive * len(posterior.design.outcomes)) * chains * kept
    check_result_size(posterior, size * len(cases), "Give fewer draws, as in draws=1000.")
    chosen = at_quantile(posterior, indices[0], values[0].reshape(chains * kept, -1))
    if log_likelihood and posterior.design.groups:
        groups["log_likelihood"] = _by_group(posterior, indices[0], chosen, axes)
    elif log_likelihood:
        _, group, rows = log_likelihoods(posterior, chosen)
        table = np.array(list(rows))[group[cases]].T.reshape(chains, kept, -1)
        groups["log_likelihood"] = xr.Dataset({"y": ((*axes, "row"), table)}, axes | _rows(len(cases)))
    if posterior_predictive:
        posterior.require("predictions")
        model, x = posterior.model, tuple(outcome.x for outcome in posterior.design.outcomes)
        if posterior.design.groups:
            model, chosen, x = _in_own_groups(posterior, indices[0], kept)
        codes = np.moveaxis(simulated_codes(model, chosen, tuple(own[cases] for own in x), seed), 0, -1)
        groups["posterior_predictive"] = _outcomes(
            posterior, codes.reshape(chains, kept, *codes.shape[1:]), axes
        )
    return xr.DataTree.from_dict(groups)


def _by_group(posterior: Posterior, index: int, draws: Draws, axes: dict[str, Any]) -> xr.Dataset:
    grouping = posterior.design.groups[0]
    kinds, each = group_log_likelihoods(posterior, index, draws, grouping)
    table = np.array(list(each))[kinds].T.reshape(len(axes["chain"]), len(axes["draw"]), -1)
    labels = _labels(tuple(map(str, grouping.labels)))
    return xr.Dataset({"y": ((*axes, "group"), table)}, axes | {"group": labels})


def _in_own_groups(
    posterior: Posterior, index: int, kept: int
) -> tuple[Model, Draws, tuple[np.ndarray, ...]]:
    """The model, the draws and the rows that predict each row given its own group's effects."""
    start = copy.copy(posterior)
    start.run = replace(posterior.run, draws=posterior.run.draws[:, :, :kept])
    count = posterior.run.draws.shape[1] * kept
    view, rows = with_rows(start, None, None, True, count)
    return view.model, thinned(view, index, count), rows.x


def for_arviz(tree: xr.DataTree) -> Any:
    """ArviZ 1 reads the tree itself, and earlier versions need their own `InferenceData`."""
    try:
        import arviz
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Run: pip install arviz") from None
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _cases(posterior: Posterior) -> np.ndarray:
    """Each row as often as its frequency, because ArviZ knows no weights."""
    weights = posterior.design.weights
    if (weights % 1).any():
        raise InputError(
            "ArviZ counts every row once, so it cannot use this fit's fractional weights. "
            "Use the fit's own loo() and plot_frequencies()."
        )
    check_result_size(posterior, 64 * weights.sum(), "Use the fit's own loo() and plot_frequencies().")
    return np.repeat(np.arange(len(weights)), weights.astype(int))


def _labels(names: tuple[str, ...]) -> np.ndarray:
    # Users' names are only ever coordinates: netCDF forbids "/" in a variable's name, and NUL in any text.
    return np.array([name.encode("utf-8", "replace").decode().replace("\0", " ") for name in names], object)


def _rows(count: int) -> dict[str, np.ndarray]:
    return {"row": np.arange(count)}


def _quantiles_third(values: np.ndarray) -> np.ndarray:
    """ArviZ wants chains and draws first. A single quantile gets no axis."""
    return np.moveaxis(values, 0, 2) if len(values) > 1 else values[0]


def _parameters(posterior: Posterior, draws: np.ndarray, axes: dict[str, Any]) -> xr.Dataset:
    model, coordinates = posterior.model, dict(axes)
    variables: dict[str, Any] = {}
    for block, values in model.split(_quantiles_third(draws)).items():
        if model.blocks[block] == (block,):
            variables[block] = tuple(axes), values[..., 0].copy()
        elif model.blocks[block]:
            variables[block] = (*axes, f"{block}_name"), values.copy()
            coordinates[f"{block}_name"] = _labels(model.blocks[block])
    attributes = {"inference_library": "ordqr-jax", "inference_library_version": version("ordqr-jax")}
    return xr.Dataset(variables, coordinates, attributes)


def _outcomes(posterior: Posterior, codes: np.ndarray, axes: dict[str, Any]) -> xr.Dataset:
    """Each outcome's position among its levels, from 0, or -1 where it is missing."""
    names = posterior.model.layout.outcomes
    coordinates = axes | _rows(codes.shape[-2]) | {"outcome": _labels(names)}
    found = xr.Dataset({"y": (tuple(coordinates), codes.astype(np.int32))}, coordinates)
    return found if len(names) > 1 else found.isel(outcome=0, drop=True)


def _sample_stats(
    posterior: Posterior, indices: list[int], draws: np.ndarray, axes: dict[str, Any]
) -> xr.Dataset:
    """Whether each draw differs from the last. The samplers keep only totals of the rest."""
    run = posterior.run
    moved = np.ones(draws.shape[:-1], bool)
    moved[:, :, 1:] = (draws[:, :, 1:] != draws[:, :, :-1]).any(axis=-1)
    attributes = {"method": [run.methods[i] for i in indices], "acceptance": run.acceptance[indices]}
    if run.divergences is not None:
        attributes["divergences"] = np.asarray(run.divergences)[indices]
    return xr.Dataset({"moved": (tuple(axes), _quantiles_third(moved))}, axes, attributes)
