"""One chunk of one cell: its data sets are drawn, screened and fitted, wherever it runs."""

import itertools
import threading
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ordqr_jax._study.design import Sets, Simulated
from ordqr_jax._study.estimators import Estimates, Estimator, Poll, Schedule
from ordqr_jax._study.workers import Workers

# The smallest eigenvalue of the covariates' correlation matrix that is not rounding error.
_SINGULAR = 1e-12

Tag = TypeVar("Tag")


@dataclass(frozen=True)
class Chunk:
    """All that a worker needs: it reads no file and runs none of the user's code."""

    fitter: Estimator
    data: Simulated | Sets
    n_levels: tuple[int, ...]
    replications: np.ndarray
    seed: int
    schedule: Schedule


def fit_chunk(chunk: Chunk, poll: Poll = lambda: None) -> Estimates:
    size = chunk.schedule.sets_at_once
    parts = [
        _fit_part(chunk, slice(start, start + size), poll)
        for start in range(0, len(chunk.replications), size)
    ]
    return Estimates._make(map(np.concatenate, zip(*parts, strict=True)))


def _fit_part(chunk: Chunk, part: slice, poll: Poll) -> Estimates:
    replications = chunk.replications[part]
    sets = (
        chunk.data.take(part) if isinstance(chunk.data, Sets) else chunk.data.draw(chunk.seed, replications)
    )
    result = Estimates.empty(len(sets.y), len(chunk.fitter.names))
    # A later reason replaces an earlier one, since it may be its cause.
    with np.errstate(all="ignore"):
        invalid = ~np.isfinite(np.einsum("src,src->s", sets.x, sets.x)) | (sets.y < 0).any(axis=(1, 2))
    if chunk.fitter.needs_full_rank:
        result.failure[_collinear(np.where(invalid[:, None, None], 0, sets.x))] = "collinear covariates"
    for outcome, count in enumerate(chunk.n_levels):
        for level in range(count):
            result.failure[~(sets.y[..., outcome] == level).any(axis=1)] = "empty level"
    result.failure[invalid] = "invalid data"
    usable = np.flatnonzero(~result.failure.astype(bool))
    if len(usable):
        size = chunk.schedule.sets_at_once
        result.put(usable, chunk.fitter.fit(sets.take(usable), replications[usable], chunk.seed, size, poll))
    return result


def fit_here(chunks: Iterator[tuple[Tag, Chunk]]) -> Generator[tuple[Tag, Estimates]]:
    """The chunks' results in order, with as many in progress as their schedules ask for."""
    for threads, alike in itertools.groupby(chunks, lambda tagged: tagged[1].schedule.threads):
        yield from _fit_in_threads(alike, threads)


def _fit_in_threads(chunks: Iterator[tuple[Tag, Chunk]], threads: int) -> Iterator[tuple[Tag, Estimates]]:
    stopping, fitter, workers = threading.Event(), None, Workers(threads)
    running: deque[tuple[Tag, Future]] = deque()

    def poll() -> None:
        if stopping.is_set():
            raise KeyboardInterrupt

    def finish(leave: int) -> Iterator[tuple[Tag, Estimates]]:
        while len(running) > leave:
            tag, future = running.popleft()
            yield tag, future.result()

    with ThreadPoolExecutor(threads, "ordqr-study") as pool:
        try:
            for tag, chunk in chunks:
                work = (
                    fit_chunk if chunk.schedule.compiles or threads == 1 else partial(workers.call, fit_chunk)
                )
                running.append((tag, pool.submit(work, chunk, poll)))
                # A cell's first chunk runs alone if it compiles, so that the others do not compile too.
                alone = chunk.schedule.compiles and chunk.fitter is not fitter
                yield from finish(leave=0 if alone else 2 * threads - 1)
                fitter = chunk.fitter
            yield from finish(leave=0)
        finally:
            stopping.set()
            workers.close()
            pool.shutdown(cancel_futures=True)


def _collinear(x: np.ndarray) -> np.ndarray:
    """Whether the covariates of each set, together with a constant, are linearly dependent."""
    # Taking off the first row makes a constant column exactly zero.
    columns = np.subtract(x.mT, x[:, :1].mT, order="C")
    gram = columns @ columns.mT
    norms = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    norms = np.where(norms > 0, norms, 1)
    return np.linalg.eigvalsh(gram / norms[:, :, None] / norms[:, None]).min(axis=1, initial=1) < _SINGULAR
