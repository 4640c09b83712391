"""Covariates that put the outcome's levels in order without a single exception.

The data are separated when some score x'b is not constant, and no row scores higher than a row of a higher
level. The likelihood then never falls along b (Albert and Anderson 1984), and only the prior bounds it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ordqr_jax._data.labels import listing

_QUICK_ROWS = 200
_SAMPLE_ROWS = 1_000
# Wider designs are only checked one column at a time.
_MAX_COLUMNS_COMBINED = 100
_TIE = 1e-7


def check_separation(x: np.ndarray, codes: np.ndarray, names: Sequence[str], outcome: str) -> list[str]:
    """A warning that names the separating columns, if there are any."""
    groups = [np.flatnonzero(codes == code) for code in np.flatnonzero(np.bincount(codes))]
    if len(x) > 2 * _QUICK_ROWS and _a_sample_overlaps(x, groups):
        return []
    low, high = np.array(
        [(block.min(axis=0), block.max(axis=0)) for block in (x[g] for g in groups)]
    ).swapaxes(0, 1)
    varying = high.max(axis=0) > low.min(axis=0)
    separating = varying & ((high[:-1] <= low[1:]).all(axis=0) | (low[:-1] >= high[1:]).all(axis=0))
    what = listing(np.asarray(names)[separating])
    if not separating.any():
        if not 1 < varying.sum() <= min(_MAX_COLUMNS_COMBINED, len(x) - 2):
            return []
        direction = _separating_direction(x, groups, varying)
        if direction is None:
            return []
        what = f"a combination of {listing(np.asarray(names)[direction > 1e-3 * direction.max()])}"
    return [
        f"Separation: {what} predicts the order of {outcome!r} perfectly, in all rows or in a group of them. "
        "The data set no bound on these coefficients, so the prior decides their size."
    ]


def _a_sample_overlaps(x: np.ndarray, groups: list[np.ndarray]) -> bool:
    """The quick way out: a score that separated all rows would separate any sample of full rank too."""
    if x.shape[1] > _MAX_COLUMNS_COMBINED:
        return False
    share = max(5, max(_QUICK_ROWS, 10 * x.shape[1], len(x) // 200) // len(groups))
    spread = [group[:: -(-len(group) // share)] for group in groups]
    sample = x[np.concatenate(spread)]
    varying = (sample != sample[0]).any(axis=0)
    if not varying.any() or (x[:, ~varying] != sample[0, ~varying]).any():
        return False
    sample = sample[:, varying] - sample[:, varying].mean(axis=0)
    left, singular, _ = np.linalg.svd(sample / sample.std(axis=0), full_matrices=False)
    level = np.repeat(np.arange(len(groups)), list(map(len, spread)))
    full_rank = singular[-1] > 1e-6 * singular[0]
    return full_rank and _escape(left * np.sqrt(len(left)), level, len(groups)) is None


def _separating_direction(x: np.ndarray, groups: list[np.ndarray], varying: np.ndarray) -> np.ndarray | None:
    """Each column's weight in a separating score. Works on a sample, and adds the rows that contradict it."""
    level = np.empty(len(x), dtype=int)
    for position, group in enumerate(groups):
        level[group] = position
    share = max(5, _SAMPLE_ROWS // len(groups))
    spread = [group[:: -(-len(group) // share)] for group in groups]
    # The extremes bring in the rare levels of factors.
    rows = np.unique(np.concatenate([x.argmin(axis=0), x.argmax(axis=0), *spread]))
    for _ in range(20):
        sample = x[rows][:, varying]
        scale = sample.std(axis=0)
        left, singular, right = np.linalg.svd((sample - sample.mean(axis=0)) / scale, full_matrices=False)
        rank = singular > 1e-10 * singular[0]
        if not rank.all():
            # A rare baseline level has no column, and shows as a score that only the sample finds constant.
            scores = x[:, varying] @ (right[~rank] / scale).T
            if (np.ptp(scores, axis=0) > 1e-6).any():
                rows = np.unique(np.concatenate([rows, scores.argmin(axis=0), scores.argmax(axis=0)]))
                continue
        found = _escape(left[:, rank] * np.sqrt(len(rows)), level[rows], len(groups))
        if found is None:
            return None
        direction = np.zeros(x.shape[1])
        direction[varying] = right[rank].T @ (found / singular[rank]) / scale
        score = x @ direction
        tops = np.array([score[group].max() for group in groups])
        bottoms = np.array([score[group].min() for group in groups])
        overlap = np.maximum(
            np.append(-np.inf, tops)[level] - score, score - np.append(bottoms, np.inf)[level + 1]
        )
        contrary = np.flatnonzero(overlap > 10 * _TIE * np.ptp(score))
        if not len(contrary):
            direction[varying] *= scale
            return np.abs(direction)
        extremes = [group[pick(score[group])] for group in groups for pick in (np.argmin, np.argmax)]
        rows = np.unique(np.concatenate([rows, extremes, contrary[:: -(-len(contrary) // 200)]]))
    return None


def _escape(x: np.ndarray, level: np.ndarray, n_levels: int) -> np.ndarray | None:
    """Newton's method on a logistic loss of each row's margins to its two cut-points.

    Without separation the steps shrink to nothing. With it they settle on a direction that lowers no margin.
    """
    cut = np.eye(n_levels - 1)
    above, below = level > 0, level < n_levels - 1
    margins = np.block([[x[above], -cut[level[above] - 1]], [-x[below], cut[level[below]]]])
    position = np.zeros(len(margins))
    for _ in range(60):
        pull = np.exp(-np.logaddexp(0, position))
        hessian = (margins.T * (pull * (1 - pull))) @ margins
        step = np.linalg.lstsq(hessian, margins.T @ pull, rcond=1e-15)[0]
        change = margins @ step
        if np.abs(change).max() < 1e-3:
            return None
        if change.min() > -_TIE * change.max():
            return step[: x.shape[1]]
        loss = np.logaddexp(0, -position).sum()
        for _ in range(30):
            if np.logaddexp(0, -position - change).sum() <= loss * (1 + 1e-12):
                break
            change /= 2
        position += change
    return None
