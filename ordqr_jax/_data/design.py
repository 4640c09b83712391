"""A design: the arrays and names that a model sees of a user's table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

Label = int | float | str


@dataclass(frozen=True, eq=False)
class Outcome:
    """One ordered outcome with its covariates."""

    name: str
    levels: tuple[Label, ...]
    # Positions in `levels`. With several outcomes, -1 marks a missing one.
    codes: Int[np.ndarray, " rows"]
    x: Float[np.ndarray, "rows columns"]
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that a fit uses, in the table's order."""

    outcomes: tuple[Outcome, ...]
    # Frequencies; ones when the user gave none.
    weights: Float[np.ndarray, " rows"]
    # Raw columns of the rows used, which covariate effects change.
    table: pd.DataFrame
    n_dropped: int
    missing_by_column: dict[str, int]
    # What the reader decided (for the summary), and what needs attention.
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
