"""The data as a model gets them: the numbers, and apart from those their names and sizes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Data(NamedTuple):
    """A stack of data sets on the host. Each array's first axis has length 1 if all the sets share it."""

    x: tuple[Float[np.ndarray, "sets rows columns"], ...]
    y: Int[np.ndarray, "sets rows outcomes"]
    weights: Float[np.ndarray, "sets rows"]
    # For each grouping, each row's group from 0. All the sets share them, and every group has a row.
    groups: tuple[Int[np.ndarray, " rows"], ...] = ()


class GroupLayout(NamedTuple):
    """One grouping's name, and the effects that differ between its groups."""

    name: str
    effects: tuple[str, ...] = ("Intercept",)
    correlated: bool = False


@dataclass(frozen=True)
class Layout:
    """The names and sizes of the data, with one entry for each outcome."""

    outcomes: tuple[str, ...]
    columns: tuple[tuple[str, ...], ...]
    n_levels: tuple[int, ...]
    # For a single outcome, the further columns of each row, after those of the location.
    scale_columns: tuple[str, ...] = ()
    nominal_columns: tuple[str, ...] = ()
    # Whether the draws get a sandwich's covariance, so that they are no longer those of a likelihood.
    sandwich: bool = False
    # Each row ends with the columns of each grouping's effects in turn.
    groups: tuple[GroupLayout, ...] = ()
