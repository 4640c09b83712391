"""Gibbs row updates a second: 1,024 chains on the education data, against vectorised NumPy.

Both run the exact sweep at the median, with the same priors, on every core. The peer takes chains in blocks
that fit the cache, one process a core, and is timed in both precisions. Our time includes finding the mode.
"""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import CORES, EDUCATION_FORMULA, data_file, options, report, timed_fit

P, DELTA_VARIANCE, DELTA_STEP, BLOCK = 0.5, 0.25, 0.04, 8
THETA, TAU_SQUARED = (1 - 2 * P) / (P * (1 - P)), 2 / (P * (1 - P))


def numpy_sweep(rng, x, products, counts, beta, delta):
    """One sweep of a block of chains. Rows are sorted by level, and beta's prior is standard normal."""
    chains, dtype = len(beta), x.dtype
    centre = beta.astype(dtype) @ x.T

    def bins(delta):
        edges = np.tile([-np.inf, 0, *np.zeros(delta.shape[1]), np.inf], (chains, 1)).astype(dtype)
        edges[:, 2:-1] = np.exp(delta).cumsum(axis=1)
        lower, upper = (np.repeat(side, counts, axis=1) - centre for side in (edges[:, :-1], edges[:, 1:]))
        peak = np.minimum(np.maximum(lower, 0), upper)
        left, right = -P * np.expm1((1 - P) * (lower - peak)), (P - 1) * np.expm1(P * (peak - upper))
        rows = np.log(left + right) - np.maximum(P * peak, (P - 1) * peak)
        return rows.sum(axis=1) - (delta**2).sum(axis=1) / (2 * DELTA_VARIANCE), peak, left, right

    proposal = delta + DELTA_STEP * rng.standard_normal(delta.shape)
    (old, *kept), (new, *proposed) = bins(delta), bins(proposal)
    accepted = np.log(rng.random(chains)) < new - old
    for target, source in zip([delta, *kept], [proposal, *proposed], strict=True):
        target[accepted] = source[accepted]

    peak, left, right = kept
    beyond = rng.random(peak.shape, dtype) * (left + right) - left
    is_left = (beyond < 0).astype(dtype)
    used = np.minimum(beyond / (1 - P - is_left), 1 - np.finfo(dtype).epsneg)
    errors = peak + np.log1p(-used) / (is_left - P)

    middle = np.abs(errors) * (P * (1 - P))
    spread = rng.standard_normal(peak.shape, dtype) ** 2 * (P * (1 - P))
    larger = middle + spread + np.sqrt(spread * (spread + 2 * middle))
    mixing = np.where(rng.random(peak.shape, dtype) * (larger + middle) <= larger, larger, middle**2 / larger)
    mixing = np.maximum(mixing, 64 * np.finfo(dtype).eps)

    weights, size = 1 / (TAU_SQUARED * mixing), x.shape[1]
    precision = np.tile(np.eye(size), (chains, 1, 1))
    precision[:, *np.tril_indices(size)] += weights @ products
    factor = np.linalg.cholesky(precision)
    score = ((errors - THETA * mixing) * weights) @ x - beta
    shift = np.linalg.solve(factor, score[..., None]) + rng.standard_normal((chains, size, 1))
    return beta + np.linalg.solve(factor.mT, shift)[..., 0], delta


def numpy_chains(seed, x, y, starts, sweeps):
    """The seconds that the chains take, and where they end."""
    rng, size = np.random.Generator(np.random.SFC64(seed)), x.shape[1]
    x, counts = x[np.argsort(y)], np.bincount(y)
    first, second = np.tril_indices(size)
    products, ends = x[:, first] * x[:, second], starts.copy()
    # Freeing a large array makes glibc keep later ones, rather than map fresh pages for each.
    np.empty(2**21)
    began = time.perf_counter()
    for block in ends.reshape(-1, BLOCK, ends.shape[1]):
        state = block[:, :size], block[:, size:]
        for _ in range(sweeps):
            state = numpy_sweep(rng, x, products, counts, *state)
        block[:] = np.hstack(state)
    return time.perf_counter() - began, ends


def main():
    import formulaic
    import pandas as pd

    import ordqr_jax as oq

    arguments = options(__doc__)
    chains, sweeps, peer_sweeps = (BLOCK * CORES, 20, 4) if arguments.quick else (1024, 100, 25)
    table = pd.read_csv(data_file(arguments, "educational_attainment.csv"))
    y, x = (
        np.asarray(part, float)
        for part in formulaic.model_matrix(EDUCATION_FORMULA, table, context={"sqrt": np.sqrt})
    )
    y = np.unique(y[:, 0], return_inverse=True)[1]

    warnings.simplefilter("ignore", oq.FitWarning)  # The chains are too short to converge.
    prior = oq.Prior(beta_cov=1.0, delta_cov=DELTA_VARIANCE)
    sampler = oq.Sampler("gibbs", chains=chains, draws=sweeps, warmup=0)
    draws, _, seconds = timed_fit(EDUCATION_FORMULA, table, oq.Quantile(P), prior=prior, sampler=sampler)
    ours = chains * sweeps * len(y) / seconds
    starts = draws[0, :, -1, : x.shape[1] + y.max() - 1]

    rows = [["ordqr-jax, float32", ours / 1e6, 1.0, ""]]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    shares = [
        share.reshape(-1, starts.shape[1])
        for share in np.array_split(starts.reshape(chains // BLOCK, -1), CORES)
    ]
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for dtype in ("float64", "float32"):
            jobs = [
                pool.submit(numpy_chains, seed, x.astype(dtype), y, share, peer_sweeps)
                for seed, share in enumerate(shares)
            ]
            times, ends = zip(*(job.result() for job in jobs), strict=True)
            rate, moves = chains * peer_sweeps * len(y) / max(times), np.vstack(ends) - starts
            drift = np.abs(moves.mean(axis=0) / moves.std(axis=0)).max() * np.sqrt(chains)
            rows.append([f"NumPy, {dtype}", rate / 1e6, ours / rate, drift])
    header = ["Sweep", "Million rows a second", "Ours over it", "Largest z of its drift from our draws"]
    report(f"Gibbs row updates, {chains:,} chains on {len(y):,} rows", header, rows)


if __name__ == "__main__":
    main()
