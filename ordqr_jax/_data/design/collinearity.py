"""Columns that repeat what other columns say."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ordqr_jax._data.labels import listing
from ordqr_jax._errors import InputError

# The share of a column's length that the others leave unexplained. Rounding leaves about 1e-15,
# and the cube of a calendar year, after its lower powers, about 1e-9.
_TOLERANCE = 1e-12
_MAX_COLUMNS_CHECKED = 2_000
_CONSTANT = "a constant"
# In sds of the scale's columns.
_FAR = 8


def check_collinearity(x: np.ndarray, names: Sequence[str], intercept: bool, penalised: bool) -> list[str]:
    """Raise an error that names collinear columns, or return warnings where the prior can cope."""
    rows, columns = x.shape
    if columns >= rows:
        return [f"The design has {columns:,} columns but only {rows:,} rows, so the prior partly decides."]
    if columns > _MAX_COLUMNS_CHECKED:
        return [f"The design's {columns:,} columns are too many to check for collinearity."]
    if not intercept:
        x, names = np.column_stack([np.ones(rows), x]), [_CONSTANT, *names]
    involved = _first_dependency(x)
    if not involved:
        return []
    *others, last = (names[place] for place in involved)
    if not others:
        problem = f"The column {last!r} is zero in every row used."
    elif others[0] is _CONSTANT:
        raise InputError(
            f"{listing([*others[1:], last])} {'add up to a constant' if others[1:] else 'is constant'}. "
            f"This model has no intercept, because its cut-points take that place. Leave out {last!r}."
        )
    else:
        problem = f"The column {last!r} is collinear with {listing(others)}, so it adds nothing."
    if penalised:
        return [f"{problem} The prior decides."]
    raise InputError(f"{problem} Leave it out of the model.")


def check_scale(x: np.ndarray, names: Sequence[str], penalised: bool) -> list[str]:
    """As `check_collinearity` for the scale's columns, which may not hold a constant either."""
    if not 0 < x.shape[1] < min(len(x), _MAX_COLUMNS_CHECKED):
        return []
    involved = [
        names[place - 1] for place in _first_dependency(np.column_stack([np.ones(len(x)), x])) if place
    ]
    if not involved:
        return _far_origin(x, names)
    *others, last = involved
    problem = f"In the scale equation, {last!r} is " + (
        f"collinear with {listing(others)}." if others else "constant."
    )
    if penalised:
        return [f"{problem} The prior decides."]
    raise InputError(f'{problem} The scale has no intercept. Give scale="~ ..." without it.')


def _far_origin(x: np.ndarray, names: Sequence[str]) -> list[str]:
    """The error's scale is 1 where its columns are 0. With sex:year, no row is anywhere near that point."""
    mean = x.mean(axis=0)
    standard = (x - mean) / (sds := x.std(axis=0))
    inverse = np.linalg.pinv(standard.T @ standard / len(x), 1e-14, hermitian=True)
    # Squared Mahalanobis distances from the mean. A rare baseline is far too, but it has rows.
    pull = inverse @ (mean / sds)
    farthest = ((standard @ inverse) * standard).sum(axis=1).max()
    if pull @ (mean / sds) <= max(_FAR**2, 2 * farthest):
        return []
    involved = [name for name, part in zip(names, abs(pull), strict=True) if part > abs(pull).max() / 2]
    return [
        f"In the scale equation, {listing(involved)} put the point where the error's scale is 1 far from "
        "every row. The prior then holds the scale's coefficients near 0, and the sampler may fail. Centre "
        "the covariates in its interactions, as in group * center(year)."
    ]


def spans_constant(x: np.ndarray) -> bool:
    """Whether the columns hold an intercept, alone or as their sum, as a full set of dummies does."""
    if ((x == x[0]).all(axis=0) & (x[0] != 0)).any():
        return True
    if x.shape[1] >= min(len(x), _MAX_COLUMNS_CHECKED):
        return False
    return _first_dependency(np.column_stack([np.ones(len(x)), x]))[:1] == [0]


def _first_dependency(x: np.ndarray) -> list[int]:
    """The first column that earlier ones explain, after those that do; empty if there is none."""
    with np.errstate(all="ignore"):
        products = x.T @ x
        lengths = np.sqrt(np.diag(products))
        cosines = products / np.outer(lengths, lengths)
    # Most designs are so far from collinear that this cheap and less exact test settles it.
    if np.isfinite(cosines).all() and lengths.min() > 1e-100 and np.linalg.eigvalsh(cosines)[0] > 1e-8:
        return []
    size = np.maximum(x.max(axis=0), -x.min(axis=0))
    if not size.all():
        return [int(np.argmin(size))]
    # QR a block at a time: it does not square the condition number, and needs little memory.
    step = max(4096, 4 * x.shape[1])
    r: Any = np.empty((0, x.shape[1]))
    for start in range(0, len(x), step):
        r = np.linalg.qr(np.vstack([r, x[start : start + step] / size]), mode="r")
    r = r / np.linalg.norm(r, axis=0)
    # Rounding is relative to the largest columns involved, as in age = year - birth year.
    for last in np.flatnonzero(np.abs(np.diag(r)) < 1e-6):
        shares = np.abs(np.linalg.solve(r[:last, :last], r[:last, last]))
        if abs(r[last, last]) < max(_TOLERANCE, 1e-14 * shares.sum()):
            return [*map(int, np.flatnonzero(shares > 1e-8 * shares.max())), int(last)]
    return []
