"""What `ordqr study` does."""

import json
import os
import shutil
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ordqr_jax._errors import InputError
from ordqr_jax._results.stored.files import atomic_path
from ordqr_jax._study import running, store, text
from ordqr_jax._study.notices import notify
from ordqr_jax._study.result import Study


def run(table: dict[str, Any], out: Path, *, as_json: bool, scheduler: str | None) -> None:
    """Printing and each file are tried whatever became of the others, so that no failure loses the rest."""
    folder = out.expanduser().absolute()
    try:
        result = running.finish(table, folder, scheduler, progress=True)
    except KeyboardInterrupt:
        notify("Interrupted. Finished chunks are kept, and the same command resumes.")
        sys.exit(130)
    # The files come first, because a pager may hold the output for as long as its reader likes.
    unsaved = running.save(folder, running.tables_of(result) | {store.PLOT: partial(_write_plot, result)})
    unprinted = _print(_as_json(result) if as_json else _as_text(result), folder)
    if failed := result.cells["n_failed"].sum():
        notify(
            f"Warning: {failed:,} of {failed + result.cells['n_used'].sum():,} fits failed. "
            "The figures leave them out, which can bias them. Each cell has the counts by reason."
        )
    if unsaved or unprinted:
        raise InputError(" ".join(filter(None, [unprinted, unsaved])))


def _print(output: str, folder: Path) -> str | None:
    """Gives the reason if the output was lost. A reader that leaves early, as `head` does, is no error."""
    try:
        print(output, flush=True)
    except OSError as error:
        # Python flushes the stream again as it exits, which would fail again.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        problem = f"The results could not all be printed ({error.strerror}). The study is kept in {folder}."
        if not isinstance(error, BrokenPipeError):
            return problem
        notify(problem)
    return None


def _write_plot(result: Study, path: Path) -> None:
    from ordqr_jax._results.shown.figures import as_svg

    picture = as_svg(result.plot())
    with atomic_path(path) as unfinished:
        unfinished.write_bytes(picture)


def _as_text(result: Study) -> str:
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
    return text.as_text(result.table, result.cells, width)


def _as_json(result: Study) -> str:
    top = {"replications": result._manifest["replications"], "seed": result._manifest["config"]["seed"]}
    return json.dumps(top | {"table": _records(result.table), "cells": _records(result.cells)}, indent=1)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    table = table.replace([float("inf"), -float("inf")], float("nan"))
    return table.astype(object).where(table.notna(), None).to_dict("records")
