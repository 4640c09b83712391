"""A fit as the tree of labelled arrays that ArviZ reads."""

from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ordqr_jax._results.posterior import Posterior

# Not "quantile", which xarray's own method of that name takes for its result.
LEVEL = "quantile_level"


def to_datatree(posterior: Posterior) -> xr.DataTree:
    attributes = {"inference_library": "ordqr-jax", "inference_library_version": version("ordqr-jax")}
    groups = {"posterior": _draws(posterior).assign_attrs(attributes), "observed_data": _observed(posterior)}
    return xr.DataTree.from_dict(groups)


def _labels(names: tuple[str, ...]) -> np.ndarray:
    # Users' names are only ever coordinates: netCDF forbids "/" in a variable's name, and NUL in any text.
    return np.array([name.encode("utf-8", "replace").decode().replace("\0", " ") for name in names], object)


def _draws(posterior: Posterior) -> xr.Dataset:
    model, draws = posterior.model, np.moveaxis(posterior.run.draws, 0, 2)
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    if len(posterior.quantiles) > 1:
        coordinates[LEVEL] = np.array(posterior.quantiles)
    else:
        draws = draws[:, :, 0]
    dimensions = tuple(coordinates)
    # Copies, so that changing the tree cannot change the fit.
    for block, values in model.split(draws).items():
        if model.blocks[block] == (block,):
            variables[block] = dimensions, values[..., 0].copy()
        elif model.blocks[block]:
            variables[block] = (*dimensions, f"{block}_name"), values.copy()
            coordinates[f"{block}_name"] = _labels(model.blocks[block])
    return xr.Dataset(variables, coordinates)


def _observed(posterior: Posterior) -> xr.Dataset:
    """Each outcome's position among its levels, from 0, or -1 where it is missing."""
    design = posterior.design
    codes = np.stack([outcome.codes for outcome in design.outcomes], axis=1).astype(np.int32)
    observed = xr.Dataset(
        {"y": (("row", "outcome"), codes)}, {"outcome": _labels(posterior.model.layout.outcomes)}
    )
    return observed if len(design.outcomes) > 1 else observed.isel(outcome=0, drop=True)
