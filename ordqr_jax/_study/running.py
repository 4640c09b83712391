"""Runs the chunks that a study's folder still lacks."""

import errno
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ordqr_jax._api.progress import progress_bar
from ordqr_jax._errors import FitWarning, InputError
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.cores import one_blas_thread
from ordqr_jax._results.stored.files import write_csv
from ordqr_jax._study import cluster, store
from ordqr_jax._study.chunks import Chunk, fit_here
from ordqr_jax._study.config import Plan, plan
from ordqr_jax._study.design import Simulated
from ordqr_jax._study.lock import locked
from ordqr_jax._study.notices import notify
from ordqr_jax._study.result import Study


def study(
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    client: Any = None,
    progress: bool = True,
) -> Study:
    """Run a simulation study: fit each estimator to many data sets of each design, and report how it did.

    The same call resumes a study that was stopped, and a higher `replications` extends it.

    Args:
        config: The path of a TOML file, or a dict, with `replications`, `design` and `estimator`.
            docs/studies.md lists the keys. Without a config, the finished study in `out` is only opened.
        out: The folder that holds the results.
        client: A `distributed.Client`, or a scheduler's address, whose workers then do the fitting.
        progress: Whether a long study shows its progress on standard error.

    Returns:
        The study. Its `table` has the bias, RMSE, coverage and interval width of every parameter.

    Examples:
        >>> import tempfile
        >>> import ordqr_jax as oq
        >>> design = {"rows": 100, "coefficients": [2], "cutpoints": [0, 2]}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result = oq.study({"replications": 4, "design": design}, folder)
        >>> result.table[["parameter", "truth", "n_used"]].head(2)
           parameter  truth  n_used
        0  Intercept    0.0       4
        1         x1    2.0       4
    """
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError('A study needs a folder for its results, as in study(config, out="results").')
    folder = Path(out).expanduser().absolute()
    if config is None:
        return Study(folder, store.read_manifest(folder))
    if isinstance(config, str | os.PathLike):
        from ordqr_jax._data import load_config

        config = load_config(config)
    if not isinstance(config, Mapping):
        raise InputError(f"The config cannot be {config!r:.60}. Give the path of a TOML file, or a dict.")
    result = finish(config, folder, client, progress)
    if problem := save(folder, tables_of(result)):
        warnings.warn(problem, FitWarning, stacklevel=2)
    return result


def finish(config: Mapping[str, Any], folder: Path, client: Any, progress: bool) -> Study:
    """Fit and store every chunk that the folder lacks."""
    begun = (folder / store.MANIFEST).is_file()
    begun_with = store.prior_defaults(store.read_manifest(folder)) if begun else {}
    planned = plan(config, begun_with)
    try:
        with cluster.connected(client) as opened, locked(folder), one_blas_thread():
            manifest = store.begin(folder, planned)
            if earlier := set(begun_with.values()) - {Prior().defaults}:
                notify(
                    f"This study began under earlier default priors, and keeps them (prior.defaults = "
                    f"{min(earlier)}). For the present ones, start it in another folder."
                )
            _complete(folder, manifest, planned, opened, progress)
            return Study(folder, manifest)
    except MemoryError:
        raise InputError(
            f"The machine ran out of memory. Finished chunks are kept in {folder}: free some memory, or "
            "lower sampler.memory_gb, and the same command resumes. Otherwise lower design.rows or chunk."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(
            f"There is no room to write in {folder} ({os.strerror(error.errno)}). Finished chunks are kept: "
            "free some space, and the same command resumes."
        ) from None


Writers = dict[str, Callable[[Path], None]]


def tables_of(result: Study) -> Writers:
    return {
        store.TABLE: lambda path: write_csv(path, result.table),
        store.CELLS: lambda path: write_csv(path, result.cells),
    }


def save(folder: Path, writers: Writers) -> str | None:
    """Write each file that can be written. If one cannot, say what was kept, as the study itself is whole."""
    failed = {}
    for name, write in writers.items():
        try:
            write(folder / name)
        except OSError as error:
            failed[name] = error.strerror or str(error)
    if not failed:
        return None
    kept = ["Every fit", *(name for name in writers if name not in failed)]
    return (
        f"Could not write {', '.join(failed)} in {folder} ({next(iter(failed.values()))}). "
        f"Kept: {', '.join(kept).lower()}. "
        "Make room, and the same command writes the rest without fitting again."
    )


def _complete(folder: Path, manifest: store.Manifest, planned: Plan, client: Any, progress: bool) -> None:
    done = 0

    def missing() -> Iterator[tuple[tuple[int, range], Chunk]]:
        nonlocal done
        for number, cell in enumerate(planned.cells):
            source = cell.source
            # The stored chunk size binds, whatever size a new study of this config would get.
            schedule = cell.fitter.schedule(source.rows, manifest["cells"][number]["chunk"])
            for span in store.spans(manifest, number):
                if store.read_chunk(folder, manifest, number, span) is not None:
                    done += len(span)
                    continue
                numbers = np.array(span)
                data = source if isinstance(source, Simulated) else source.draw(planned.seed, numbers)
                yield (
                    (number, span),
                    Chunk(cell.fitter, data, source.layout.n_levels, numbers, planned.seed, schedule),
                )

    results = fit_here(missing()) if client is None else cluster.fit_chunks(client, missing())
    with progress_bar("Study", progress) as update, closing(results):
        for (number, span), estimates in results:
            store.write_chunk(folder, manifest, number, span, estimates)
            done += len(span)
            # The reader of standard error may have gone.
            with suppress(OSError):
                update(done / (planned.replications * len(planned.cells)))
