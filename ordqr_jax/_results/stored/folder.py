"""The folder that `--out` fills: the fit, its tables and a report."""

import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from ordqr_jax._errors import InputError
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.record import flat_tables
from ordqr_jax._results.stored.files import write_csv, write_text
from ordqr_jax._results.stored.storage import save

_FIT, _JSON, _REPORT = "fit.nc", "results.json", "report.html"
_DERIVED = (
    "parameters.csv",
    "evidence.csv",
    "effects.csv",
    "group_effects.csv",
    "bootstrap.csv",
    _JSON,
    _REPORT,
)


def files_in(folder: Path) -> list[str]:
    return [name for name in (_FIT, *_DERIVED) if (folder / name).exists()]


def check(folder: Path, overwrite: bool) -> None:
    """Make the folder, and refuse one that cannot take the results."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Cannot write to the folder {folder}: {reason}. Give --out another.") from None
    earlier = files_in(folder)
    if blocked := [name for name in earlier if not (folder / name).is_file()]:
        raise InputError(
            f"{folder / blocked[0]} is not a file, so it cannot be replaced. Give --out another."
        )
    if earlier and not overwrite:
        raise InputError(
            f"{folder} already holds {', '.join(earlier)}. Give --out another folder, or add --overwrite."
        )


def save_fit(folder: Path, posterior: Posterior, overwrite: bool) -> Path:
    """Gives the folder back once the fit is in it."""
    # Another run may have finished here while this one sampled.
    check(folder, overwrite)
    save(posterior, folder / _FIT)
    # Tables of an earlier fit must not pass for this one's.
    for name in _DERIVED:
        (folder / name).unlink(missing_ok=True)
    return folder


def write_tables(folder: Path, result: dict[str, Any]) -> None:
    write_text(folder / _JSON, json.dumps(result, indent=1) + "\n")
    for name, rows in flat_tables(result["fits"]).items():
        write_csv(folder / f"{name}.csv", pd.DataFrame(rows, dtype=object))


def write_report(folder: Path, posterior: Posterior, result: dict[str, Any]) -> None:
    from ordqr_jax._results.shown.report import report

    write_text(folder / _REPORT, report(posterior, result))
