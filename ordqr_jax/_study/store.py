"""A study's folder: a manifest, and one Parquet file for each chunk of each cell.

This layout is promised for good. A change to it raises `FORMAT`, and keeps the older formats readable.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from ordqr_jax._errors import InputError
from ordqr_jax._results.stored.files import atomic_path, write_text
from ordqr_jax._study.config import Plan
from ordqr_jax._study.estimators import Estimates
from ordqr_jax._study.reduction import FIGURES

FORMAT = 1
MANIFEST, FITS = "manifest.json", "fits"
# Made from the chunks, and made again by every run.
TABLE, CELLS, PLOT = "table.csv", "cells.csv", "plot.svg"
SCHEMA = pa.schema(
    {
        "design": pa.string(),
        "estimator": pa.string(),
        "quantile": pa.float64(),
        "replication": pa.int64(),
        "parameter": pa.string(),
        **dict.fromkeys(("truth", *FIGURES), pa.float64()),
        "method": pa.string(),
        "failure": pa.string(),
    }
)

Manifest = dict[str, Any]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so a process that is killed leaves none behind."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the study's results.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another process is running a study in {folder}. Wait for it to end, or use another folder."
        ) from None
    with lock:
        yield


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{folder} holds no study, as it has no {MANIFEST}. Give a config to start one there."
        )
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["ordqr_study_format"] > FORMAT:
            raise InputError(f"{path} was written by a newer ordqr-jax. Upgrade it, or use another folder.")
        complete = manifest.keys() >= {"replications", "config", "cells"}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        complete = False
    if not complete:
        raise InputError(
            f"{path} is not a study's manifest, or is damaged. Restore it, or use another folder."
        )
    return manifest


def begin(folder: Path, plan: Plan) -> Manifest:
    """Start a study in a locked folder, or check that the one there is the same."""
    manifest = json.loads(json.dumps(_new_manifest(plan)))
    if (folder / MANIFEST).exists():
        stored = read_manifest(folder)
        changed = _difference(stored["config"], manifest["config"]) or _difference(
            _order(stored), _order(manifest)
        )
        if changed:
            raise InputError(
                f"{folder} holds a study with another config: {changed}. Only `replications` may change. "
                "Restore the config to go on with that study, or use another folder."
            )
        manifest = stored
    elif taken := [name for name in (FITS, TABLE, CELLS, PLOT) if (folder / name).exists()]:
        raise InputError(
            f"{folder} has {taken[0]} but no {MANIFEST}, so it is not overwritten. Use another folder."
        )
    for leftover in [*folder.glob(".*.partial"), *folder.glob(f"{FITS}/.*.partial")]:
        leftover.unlink()
    if manifest["replications"] != plan.replications or not (folder / MANIFEST).exists():
        for name in (TABLE, CELLS, PLOT):
            (folder / name).unlink(missing_ok=True)
        manifest["replications"] = plan.replications
        write_text(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")
    (folder / FITS).mkdir(exist_ok=True)
    return manifest


def _new_manifest(plan: Plan) -> Manifest:
    cells = [
        {
            "design": cell.design.name,
            "estimator": cell.estimator.name,
            "quantile": cell.quantile,
            "axes": {f"design.{key}": value for key, value in cell.design.axes.items()}
            | {f"estimator.{key}": value for key, value in cell.estimator.axes.items()},
            "chunk": plan.chunk or cell.fitter.chunk_size(cell.source.rows),
            "parameters": cell.fitter.names,
            "truth": [None if np.isnan(value) else value for value in cell.truth.tolist()],
            "slopes": cell.slopes,
        }
        for cell in plan.cells
    ]
    return {
        "ordqr_study_format": FORMAT,
        "started_with": {package: version(package) for package in ("ordqr-jax", "jax", "numpy")},
        "replications": plan.replications,
        "config": plan.description,
        "cells": cells,
    }


def _order(manifest: Manifest) -> dict[str, Any]:
    """Files are numbered by cell and their rows by parameter, so the order of both is part of the study."""
    return {
        f"cell {number}": [cell[key] for key in ("design", "estimator", "quantile", "parameters")]
        for number, cell in enumerate(manifest["cells"])
    }


def _difference(old: Any, new: Any, path: str = "") -> str | None:
    if old == new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        found = (_difference(old.get(key), new.get(key), f"{path}.{key}".lstrip(".")) for key in old | new)
        return next(filter(None, found), None)
    was, now = ("not given" if value is None else f"{json.dumps(value):.120}" for value in (old, new))
    return f"{path} was {was} and is now {now}"


def spans(manifest: Manifest, cell: int) -> Iterator[range]:
    """The replications in each chunk of a cell."""
    size, total = manifest["cells"][cell]["chunk"], manifest["replications"]
    return (range(start, min(start + size, total)) for start in range(0, total, size))


def _path(folder: Path, cell: int, span: range) -> Path:
    return folder / FITS / f"cell-{cell:05}-from-{span.start:010}.parquet"


def read_chunk(folder: Path, manifest: Manifest, cell: int, span: range) -> pa.Table | None:
    """None if the chunk is missing, damaged, or shorter than the study now needs."""
    rows = len(span) * len(manifest["cells"][cell]["parameters"])
    try:
        with pq.ParquetFile(_path(folder, cell, span), page_checksum_verification=True) as file:
            table = file.read(use_threads=False)
    except PermissionError:
        raise
    except (OSError, ValueError, pa.ArrowException):
        return None
    return table[:rows] if len(table) >= rows and table.schema.names == SCHEMA.names else None


def write_chunk(folder: Path, manifest: Manifest, cell: int, span: range, estimates: Estimates) -> None:
    entry = manifest["cells"][cell]
    count = len(entry["parameters"])
    columns = {
        **{key: [entry[key]] * (len(span) * count) for key in ("design", "estimator", "quantile")},
        "replication": np.repeat(span, count),
        "parameter": entry["parameters"] * len(span),
        "truth": entry["truth"] * len(span),
        **{name: estimates.figures[..., i].ravel() for i, name in enumerate(FIGURES)},
        "method": np.repeat(estimates.method, count),
        "failure": np.repeat(estimates.failure, count),
    }
    arrays = [pa.array(columns[field.name], field.type, from_pandas=True) for field in SCHEMA]
    table = pa.table(arrays, schema=SCHEMA.with_metadata({"ordqr_study_format": str(FORMAT)}))
    with atomic_path(_path(folder, cell, span)) as partial:
        pq.write_table(table, partial, write_page_checksum=True)
