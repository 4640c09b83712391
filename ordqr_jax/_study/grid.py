"""The `design` and `estimator` tables of a config, multiplied out over their grids."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ordqr_jax._errors import InputError
from ordqr_jax._settings import Settings

MAX_POINTS = 10_000


class Point(NamedTuple):
    """One table of a grid, with the value that it has on each axis."""

    name: str
    axes: dict[str, Any]
    table: dict[str, Any]


def expand(tables: Any, key: str) -> list[Point]:
    """Every point of one table, or of a list of them."""
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list | tuple) or not tables or not all(isinstance(t, Mapping) for t in tables):
        raise InputError(f"{key} must be a table, [{key}], or one or more tables, [[{key}]].")
    points = []
    for number, table in enumerate(tables, 1):
        table = _plain(table)
        axes = dict(_axes(table.pop("grid", {}), f"{key}.grid"))
        name = str(table.pop("name", f"{key} {number}" if len(tables) > 1 or not axes else ""))
        if math.prod(map(len, axes.values())) > MAX_POINTS:
            raise InputError(
                f"{key}.grid has too many points. Shorten its lists, to give from 1 to {MAX_POINTS:,}."
            )
        for values in itertools.product(*axes.values()):
            changed = table
            # A whole table is set before the keys inside it.
            for path, value in sorted(zip(axes, values, strict=True), key=lambda axis: axis[0].count(".")):
                changed = _with(changed, path.split("."), value, f"{key}.{path}")
            labels = {path: _label(value) for path, value in zip(axes, values, strict=True)}
            parts = [name, *(f"{path.rpartition('.')[2]}={label}" for path, label in labels.items())]
            points.append(Point(", ".join(filter(None, parts)), labels, changed))
    name, count = Counter(point.name for point in points).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"Two {key}s would be called {name!r}. Rename one, or take the repeat out of the grid."
        )
    return points


def _plain(value: Any) -> Any:
    """Settings objects as the tables that they stand for, so that a grid can reach into them."""
    if isinstance(value, Settings):
        return value.model_dump(include=value.model_fields_set | {"kind"})
    return {str(k): _plain(v) for k, v in value.items()} if isinstance(value, Mapping) else value


def _axes(grid: Any, key: str, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    if not isinstance(grid, dict):
        raise InputError(f"{key} must be a table of lists, as in grid.rows = [200, 500].")
    for name, values in grid.items():
        values = values.tolist() if isinstance(values, np.ndarray) else values
        if isinstance(values, dict):
            yield from _axes(values, key, f"{prefix}{name}.")
        elif isinstance(values, list | tuple | range) and len(values):
            yield prefix + name, [_plain(value) for value in values]
        else:
            raise InputError(
                f"{key}.{prefix}{name} cannot be {values!r:.60}. Give a list of one or more values."
            )


def _with(table: Any, path: list[str], value: Any, key: str) -> dict[str, Any]:
    first, *rest = path
    if not isinstance(table, dict):
        raise InputError(
            f"The grid cannot set {key}, which is not inside a table. Write that setting as a table."
        )
    if not rest and first in table:
        raise InputError(f"{key} is given both alone and in the grid. Remove one.")
    return table | {first: _with(table.get(first, {}), rest, value, key) if rest else value}


def tidy(name: str) -> str:
    """A name without the rounding errors of its numbers: 0.30000000000000004 reads as 0.3."""
    return re.sub(r"\d+\.\d{12,}", lambda number: str(_label(float(number.group()))), name)


def _label(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float):
        return float(f"{value:.12g}")
    if isinstance(value, dict):
        return " ".join(f"{v}" if k in ("law", "kind") else f"{k}={_label(v)}" for k, v in value.items())
    if isinstance(value, list | tuple):
        return f"[{' '.join(str(_label(entry)) for entry in value)}]"
    return value if isinstance(value, int | str) else getattr(value, "__name__", type(value).__name__)
