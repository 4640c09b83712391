"""Saved fits. The format is described in docs/results.md, and every file ever written must keep opening.

A file holds what the user gave (settings, formulas, raw columns) and sees (parameters, by name).
Design matrices, the samplers' coordinates and every summary are computed again.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ordqr_jax._data import restore_design, store_design
from ordqr_jax._engine.result import Run
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models import parse_spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.stored.files import as_path, atomic_path, file_to_write

FORMAT = 2
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

Arrays = Mapping[str, np.ndarray]


def _checksum(record: bytes, *groups: Arrays) -> np.ndarray:
    digest = hashlib.sha256(record)
    for group in groups:
        for name in sorted(group):
            digest.update(np.ascontiguousarray(group[name], "<f8").data)
    return np.frombuffer(digest.digest(), np.uint8)


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    import xarray as xr

    from ordqr_jax._results.stored.datatree import to_datatree

    file, run = file_to_write(path, "fit.nc"), posterior.run
    design, arrays = store_design(posterior.design)
    settings = {"model": posterior.spec, "prior": posterior.prior, "sampler": posterior.sampler}
    record: dict[str, Any] = {
        "release": version("ordqr-jax"),
        # Defaults are spelt out, so that a later change to them does not change this fit.
        **{name: value.model_dump(mode="json", exclude_none=True) for name, value in settings.items()},
        "seed": posterior.seed,
        "parameters": {block: names for block, names in posterior.model.blocks.items() if names},
        "methods": run.methods,
        "acceptance": [None if np.isnan(share) else share for share in run.acceptance.tolist()],
        "divergences": None if run.divergences is None else np.asarray(run.divergences).tolist(),
        "found_mode": run.found_mode.tolist(),
        "interrupted": run.interrupted,
        "design": design,
    }
    text, tree = json.dumps(record).encode(), to_datatree(posterior)
    draws = {block: tree["posterior"][block].to_numpy() for block in record["parameters"]}
    attributes = {"format": FORMAT, "sha256": _checksum(text, draws, arrays)}
    variables = {name: ((f"{name}_line", "row")[-values.ndim :], values) for name, values in arrays.items()}
    # As bytes, because HDF5 can loop for ever when it reads a damaged string.
    variables["record"] = ("record_byte",), np.frombuffer(text, np.uint8)
    tree["ordqr"] = xr.Dataset(variables, attrs=attributes)
    # HDF5 can crash the process when a disk fills up under it, so Python does the writing.
    with atomic_path(file) as partial, partial.open("wb") as stream:
        stream.write(tree.to_netcdf(engine="h5netcdf"))


def read(path: str | os.PathLike[str]) -> Posterior:
    file = as_path(path, "fit.nc")
    file = file / "fit.nc" if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"There is no file {file}. Give the path that the fit was saved to.")
    with file.open("rb") as stream:
        if stream.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            raise InputError(f"{file} is not a saved fit. Give a file that Fit.save or --out wrote.")
    try:
        return _restore(*_read(file))
    except InputError as error:
        raise InputError(f"Cannot open {file}. {error}") from None
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{file} is damaged or incomplete ({error}). Use another copy, or run the fit again."
        ) from error


def _read(file: Path) -> tuple[dict[str, Any], Arrays, Arrays]:
    """The record, the draws by block, and the design's arrays."""
    import h5py

    with h5py.File(file, "r") as stored:
        if "ordqr" not in list(stored):
            raise InputError("It is not a saved fit. Give a file that Fit.save or --out wrote.")
        group = stored["ordqr"]
        if (found := np.asarray(group.attrs["format"]).item()) > FORMAT:
            raise InputError(
                f"It has format {found}, from a newer ordqr-jax; this one reads up to {FORMAT}. Upgrade."
            )
        arrays = {name: group[name][()] for name in group if not group[name].is_scale}
        text, checksum = arrays.pop("record").tobytes(), group.attrs["sha256"]
        record = json.loads(text)
        draws = {block: stored["posterior"][block][()] for block in record["parameters"]}
    if not np.array_equal(_checksum(text, draws, arrays), checksum):
        raise ValueError("its contents do not match their checksum")
    return record, draws, arrays


def _restore(record: dict[str, Any], blocks: Arrays, arrays: Arrays) -> Posterior:
    try:
        spec, prior, sampler = (
            parse_spec(record["model"]),
            # A fit that does not name its defaults was made with the first.
            Prior(**{"defaults": 1} | record["prior"]),
            Sampler(**record["sampler"]),
        )
    except InputError as error:
        raise InputError(f"{error} It was saved by ordqr-jax {record['release']}; upgrade to that.") from None
    design = restore_design(record["design"], arrays)
    acceptance, found_mode = np.array(record["acceptance"], float), np.array(record["found_mode"], bool)
    run = Run(np.empty(0), acceptance, tuple(record["methods"]), found_mode, record["interrupted"])
    if record.get("divergences") is not None:
        run.divergences = np.array(record["divergences"], int)
    posterior = Posterior(design, spec, prior, sampler, record["seed"], run)
    columns: dict[str, np.ndarray] = {}
    for block, names in record["parameters"].items():
        values = blocks[block].reshape(*blocks[block].shape[:2], len(posterior.quantiles), len(names))
        columns |= dict(zip(names, values.transpose(3, 2, 0, 1), strict=True))
    unknown = np.full(next(iter(columns.values())).shape, np.nan)
    run.draws = np.stack([columns.get(name, unknown) for name in posterior.model.names], axis=-1)
    if (absent := np.array([name not in columns for name in posterior.model.names])).any():
        from ordqr_jax._results.computed.compiled import reported_again

        run.draws[..., absent] = reported_again(posterior)[..., absent]
        if np.isnan(run.draws[..., absent]).any():
            raise ValueError(f"it has no draws of {posterior.model.names[absent.argmax()]!r}")
    return posterior
