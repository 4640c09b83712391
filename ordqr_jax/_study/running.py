"""Runs the chunks that a study's folder still lacks."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ordqr_jax._api.progress import progress_bar
from ordqr_jax._data import load_config
from ordqr_jax._engine.cores import one_blas_thread
from ordqr_jax._errors import InputError
from ordqr_jax._results.stored.files import write_csv
from ordqr_jax._study import cluster, store
from ordqr_jax._study.chunks import Chunk, fit_here
from ordqr_jax._study.config import Plan, plan
from ordqr_jax._study.design import Simulated
from ordqr_jax._study.result import Study


def study(
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    client: Any = None,
    progress: bool = True,
) -> Study:
    """Run the simulation study that a TOML file or a dict describes, with its results in the folder `out`.

    The same call resumes a study that was stopped, and a higher `replications` extends it. Without a config,
    it only opens the finished study in `out`. `client` is a `distributed.Client`, or a scheduler's address.
    """
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError('A study needs a folder for its results, as in study(config, out="results").')
    folder = Path(out).expanduser().absolute()
    if config is None:
        return Study(folder, store.read_manifest(folder))
    if not isinstance(config, str | os.PathLike | Mapping):
        raise InputError(f"The config cannot be {config!r:.60}. Give the path of a TOML file, or a dict.")
    planned = plan(config if isinstance(config, Mapping) else load_config(config))
    try:
        with cluster.connected(client) as opened, store.locked(folder), one_blas_thread():
            manifest = store.begin(folder, planned)
            _complete(folder, manifest, planned, opened, progress)
            result = Study(folder, manifest)
            write_csv(folder / store.TABLE, result.table)
            write_csv(folder / store.CELLS, result.cells)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(
            f"There is no room to write in {folder} ({os.strerror(error.errno)}). Finished chunks are kept: "
            "free some space, and the same command resumes."
        ) from None
    return result


def _complete(folder: Path, manifest: store.Manifest, planned: Plan, client: Any, progress: bool) -> None:
    done = 0

    def missing() -> Iterator[tuple[tuple[int, range], Chunk]]:
        nonlocal done
        for number, cell in enumerate(planned.cells):
            source, size = cell.source, manifest["cells"][number]["chunk"]
            for span in store.spans(manifest, number):
                if store.read_chunk(folder, manifest, number, span) is not None:
                    done += len(span)
                    continue
                numbers = np.array(span)
                data = source if isinstance(source, Simulated) else source.draw(planned.seed, numbers)
                yield (
                    (number, span),
                    Chunk(cell.fitter, data, source.layout.n_levels, numbers, planned.seed, size),
                )

    results = fit_here(missing()) if client is None else cluster.fit_chunks(client, missing())
    with progress_bar("Study", progress) as update, closing(results):
        for (number, span), estimates in results:
            store.write_chunk(folder, manifest, number, span, estimates)
            done += len(span)
            update(done / (planned.replications * len(planned.cells)))
