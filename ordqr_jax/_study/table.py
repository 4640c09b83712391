"""A cell's figures with their Monte Carlo errors, gathered a chunk at a time so that memory stays flat."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa


class Mean:
    """A running mean over the first axis (Chan's update). One NaN makes it NaN: none is quietly skipped."""

    def __init__(self) -> None:
        self.count, self._mean, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, values: np.ndarray) -> None:
        if not len(values):
            return
        mean, share = values.mean(axis=0), len(values) / (self.count + len(values))
        between = (mean - self._mean) ** 2 * self.count * share
        self._squares = self._squares + ((values - mean) ** 2).sum(axis=0) + between
        self._mean, self.count = self._mean + share * (mean - self._mean), self.count + len(values)

    @property
    def value(self) -> np.ndarray:
        return self._mean if self.count else np.array(np.nan)

    @property
    def se(self) -> np.ndarray:
        return (
            np.sqrt(self._squares / (self.count * (self.count - 1))) if self.count > 1 else np.array(np.nan)
        )


def summarise_cell(cell: dict[str, Any], chunks: Iterable[pa.Table]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns of the cell's parameters, and its own figures. Failed replications are only counted."""
    truth, slopes = np.array(cell["truth"], float), np.isin(cell["parameters"], cell["slopes"])
    size = len(truth)
    means: dict[str, Mean] = defaultdict(Mean)
    totals: dict[str, Mean] = defaultdict(Mean)
    reasons: Counter[str | None] = Counter()
    # Without a true value for every slope, no total over them means anything.
    known = 1.0 if slopes.any() and np.isfinite(truth[slopes]).all() else np.nan
    for chunk in chunks:
        failures = chunk["failure"].to_pylist()[::size]
        reasons.update(failures)
        used = np.array([failure is None for failure in failures])
        estimate, lower, upper, ess = (
            chunk[name].to_numpy().reshape(-1, size)[used] for name in ("estimate", "lower", "upper", "ess")
        )
        error, width = estimate - truth, upper - lower
        selected = np.where(np.isnan(width), np.nan, (lower > 0) | (upper < 0))
        covered = np.where(np.isnan(width + truth), np.nan, (lower <= truth) & (truth <= upper))
        each = {"estimate": estimate, "bias": error, "rmse": error**2, "coverage": covered, "width": width}
        for name, values in (each | {"selected": selected, "ess": ess}).items():
            means[name].add(values)
        totals["apmse"].add(known * (error[:, slopes] ** 2).sum(axis=1))
        totals["true_positives"].add(known * selected[:, slopes & (truth != 0)].sum(axis=1))
        totals["false_positives"].add(known * selected[:, slopes & (truth == 0)].sum(axis=1))

    n_used = reasons.pop(None, 0)
    counts = {"n_used": n_used, "n_failed": reasons.total()}
    columns = {"parameter": cell["parameters"], "truth": truth, **counts, **_with_errors(means)}
    # The root of the mean square, and its error by the delta method.
    columns["rmse"] = np.sqrt(columns["rmse"])
    columns["rmse_se"] = columns["rmse_se"] / np.maximum(2 * columns["rmse"], np.finfo(float).tiny)
    figures = {name: float(value) for name, value in _with_errors(totals).items()}
    columns = {name: np.broadcast_to(values, size) for name, values in columns.items()}
    return columns, {**counts, "failures": dict(sorted(reasons.items())), **figures}


def _with_errors(means: dict[str, Mean]) -> dict[str, np.ndarray]:
    return {key: value for name, m in means.items() for key, value in [(name, m.value), (f"{name}_se", m.se)]}
