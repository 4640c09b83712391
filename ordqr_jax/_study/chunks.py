"""One chunk of one cell: its data sets are drawn, screened and fitted, wherever it runs."""

import threading
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ordqr_jax._study.design import Sets, Simulated
from ordqr_jax._study.estimators import Bayesian, Estimates, Estimator, Poll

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
    size: int


def fit_chunk(chunk: Chunk, poll: Poll = lambda: None) -> Estimates:
    sets = chunk.data if isinstance(chunk.data, Sets) else chunk.data.draw(chunk.seed, chunk.replications)
    result = Estimates.empty(len(sets.y), len(chunk.fitter.names))
    # Later reasons overrule earlier ones, of which they may be the cause.
    with np.errstate(all="ignore"):
        invalid = ~np.isfinite((sets.x**2).sum(axis=(1, 2))) | (sets.y < 0).any(axis=(1, 2))
    if chunk.fitter.needs_full_rank:
        result.failure[_collinear(np.where(invalid[:, None, None], 0, sets.x))] = "collinear covariates"
    for outcome, count in enumerate(chunk.n_levels):
        for level in range(count):
            result.failure[~(sets.y[..., outcome] == level).any(axis=1)] = "empty level"
    result.failure[invalid] = "invalid data"
    usable = np.flatnonzero(~result.failure.astype(bool))
    if len(usable):
        chosen = Sets(sets.x[usable], sets.y[usable])
        result.put(usable, chunk.fitter.fit(chosen, chunk.replications[usable], chunk.seed, chunk.size, poll))
    return result


def fit_here(chunks: Iterator[tuple[Tag, Chunk]]) -> Generator[tuple[Tag, Estimates]]:
    """Two chunks at a time, so that one fills the devices while the other is on the host."""
    stopping, fitter = threading.Event(), None
    running: deque[tuple[Tag, Future]] = deque()

    def poll() -> None:
        if stopping.is_set():
            raise KeyboardInterrupt

    def finish(leave: int) -> Iterator[tuple[Tag, Estimates]]:
        while len(running) > leave:
            tag, future = running.popleft()
            yield tag, future.result()

    with ThreadPoolExecutor(2, "ordqr-study") as pool:
        try:
            for tag, chunk in chunks:
                running.append((tag, pool.submit(fit_chunk, chunk, poll)))
                # A cell's first chunk compiles for the rest. statsmodels gains nothing from threads.
                overlap = chunk.fitter is fitter and isinstance(fitter, Bayesian)
                yield from finish(leave=2 if overlap else 0)
                fitter = chunk.fitter
            yield from finish(leave=0)
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)


def _collinear(x: np.ndarray) -> np.ndarray:
    """Whether the covariates of each set, together with a constant, are linearly dependent."""
    # Taking off the first row makes a constant column exactly zero.
    columns = np.ascontiguousarray((x - x[:, :1]).mT)
    gram = columns @ columns.mT
    norms = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    norms = np.where(norms > 0, norms, 1)
    return np.linalg.eigvalsh(gram / norms[:, :, None] / norms[:, None]).min(axis=1, initial=1) < _SINGULAR
