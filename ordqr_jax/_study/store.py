"""A study's folder: a manifest, and one Parquet file for each chunk of each cell.

This layout is promised for good. A change to it raises `FORMAT`, and keeps the older formats readable.
Format 2 records each estimator's `prior.defaults`. Format 1 knew only the priors that are now `defaults = 1`.
A folder keeps the format that it began in.
"""

import copy
import json
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ordqr_jax._errors import InputError
from ordqr_jax._results.stored.files import atomic_path, write_text
from ordqr_jax._study.config import Plan
from ordqr_jax._study.estimators import ContinuousQuantile, Estimates
from ordqr_jax._study.grid import tidy
from ordqr_jax._study.reduction import FIGURES

FORMAT = 2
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
        complete = "replications" in manifest and bool(_identity(manifest))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        complete = False
    if not complete:
        raise InputError(
            f"{path} is not a study's manifest, or is damaged. Restore it, or use another folder."
        )
    return manifest


def prior_defaults(manifest: Manifest) -> dict[str, int]:
    """The generation of default priors under which each estimator began, for those that have a prior."""
    estimators = _identity(manifest)["estimator"]
    return {name: table["prior"]["defaults"] for name, table in estimators.items() if "prior" in table}


def begin(folder: Path, plan: Plan) -> Manifest:
    """Start a study in a locked folder, or check that the one there is the same."""
    manifest = json.loads(json.dumps(_new_manifest(plan)))
    if (folder / MANIFEST).exists():
        stored = read_manifest(folder)
        if changed := _difference(_identity(stored), _identity(manifest)):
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


def _identity(manifest: Manifest) -> dict[str, Any]:
    """All that must stay the same for a study to go on, in a form that is alike for every format."""

    def rounded(quantile: float | None) -> float | None:
        # Format 1 kept quantiles as np.arange left them, such as 0.30000000000000004.
        return None if quantile is None else round(quantile, 9)

    config = copy.deepcopy(manifest["config"])
    for table in config["estimator"].values():
        if "quantile" in table["model"]:
            table["model"]["quantile"] = list(map(rounded, table["model"]["quantile"]))
        if manifest["ordqr_study_format"] == 1 and table["model"]["kind"] != ContinuousQuantile().kind:
            table.setdefault("prior", {})["defaults"] = 1
    for key in ("design", "estimator"):
        config[key] = {tidy(name): table for name, table in config[key].items()}
    # Files are numbered by cell and their rows by parameter, so the order of both is part of the study.
    return config | {
        f"cell {number}": [
            tidy(cell["design"]),
            tidy(cell["estimator"]),
            rounded(cell["quantile"]),
            cell["parameters"],
        ]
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
    metadata = {"ordqr_study_format": str(manifest["ordqr_study_format"])}
    table = pa.table(arrays, schema=SCHEMA.with_metadata(metadata))
    with atomic_path(_path(folder, cell, span)) as partial:
        pq.write_table(table, partial, write_page_checksum=True)
