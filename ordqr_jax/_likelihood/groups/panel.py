"""The rows of one grouping, sorted by group and without padding. Equal groups are kept once, with a count."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr_jax._likelihood.rows import Span
from ordqr_jax._numerics.arrays import namespace

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

# Sums over more rows than this would lose too much in float32.
_LONG_GROUP = 256


class Panel(NamedTuple):
    """In a batch of problems, each leaf has a first axis for the data sets."""

    # Each row is a member by itself, and its weight is how often its group has it.
    span: Span
    covariates: Float[Array, "effects rows"]
    group: Int[Array, " rows"]
    copies: Float[Array, " groups"]

    def sum_by_group(self, values: Float[Array, "*points rows"]) -> Float[Array, "*points groups"]:
        if namespace(values) is not np:
            import jax

            by_row = values.astype(float).T
            return jax.ops.segment_sum(by_row, self.group, len(self.copies), indices_are_sorted=True).T
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        is_long = len(self.group) > _LONG_GROUP * len(starts)
        return np.add.reduceat(values, starts, axis=-1, dtype=float if is_long else None)  # type: ignore[return-value]

    def tiles(self, most_rows: int) -> Iterator[tuple[slice, Panel]]:
        """Runs of whole groups with about equally many rows, and where they lie among the groups."""
        rows = len(self.group)
        firsts = np.unique(self.group[np.linspace(0, rows, -(-rows // most_rows), endpoint=False, dtype=int)])
        for first, end in pairwise([*firsts.tolist(), len(self.copies)]):
            own = slice(*np.searchsorted(self.group, np.array([first, end], self.group.dtype)))
            span = Span(*(leaf[..., own] for leaf in self.span))
            yield (
                slice(first, end),
                Panel(span, self.covariates[:, own], self.group[own] - first, self.copies[first:end]),
            )


def arrange(
    x: Float[np.ndarray, "sets rows columns"],
    covariates: Float[np.ndarray, "sets rows effects"],
    y: Int[np.ndarray, "sets rows"],
    weights: Float[np.ndarray, "sets rows"],
    codes: Int[np.ndarray, " rows"],
    merge: bool,
) -> tuple[Panel, Int[np.ndarray, " groups"]]:
    """A stack of panels, and each group's place in them. Only one data set can be merged."""
    order, places = np.argsort(codes, kind="stable"), np.arange(codes.max() + 1)
    if merge:
        order, places = _distinct_groups([*x[0].T, *covariates[0].T, y[0], weights[0]], codes)
    rows: Any = (
        np.ascontiguousarray(x[:, order].mT)[:, :, None],
        y[:, order].astype(np.int32),
        weights[:, order].astype(x.dtype),
    )
    leaves: Any = (
        Span(*rows),
        np.ascontiguousarray(covariates[:, order].mT),
        places[codes[order]].astype(np.int32)[None],
        np.bincount(places).astype(float)[None],
    )
    return Panel(*leaves), places


def _distinct_groups(columns: list[np.ndarray], codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of one group of each kind, in order, and the kind of every group."""
    kinds_of_row = np.zeros(len(codes), np.int64)
    for column in columns:
        values, distinct = pd.factorize(column)
        kinds_of_row = pd.factorize(kinds_of_row * len(distinct) + values)[0]
    order, sizes = np.lexsort([kinds_of_row, codes]), np.bincount(codes)
    starts, places, kept, count = np.cumsum(sizes) - sizes, np.empty(len(sizes), int), [], 0
    for size in np.unique(sizes):
        groups = np.flatnonzero(sizes == size)
        rows = order[starts[groups, None] + np.arange(size)]
        contents = kinds_of_row[rows].view(f"V{8 * size}").ravel()
        _, first, kind = np.unique(contents, return_index=True, return_inverse=True)
        places[groups], count = count + kind, count + len(first)
        kept.append(rows[first].ravel())
    return np.concatenate(kept), places
