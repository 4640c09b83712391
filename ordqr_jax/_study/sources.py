"""Where data sets come from: a design, the user's own JAX generator, or a stack that the user has."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._models.base import Layout
from ordqr_jax._runtime.forks import jax_in_float64
from ordqr_jax._study.dependence import CLUSTER, GROUP, WEIGHT
from ordqr_jax._study.design import Sets, Simulated, default_names, digest

# A generator is tried on these replications, to learn its levels and to notice if it has changed.
_PROBE = np.arange(32)


class Source(Protocol):
    @property
    def rows(self) -> int: ...

    @property
    def layout(self) -> Layout:
        """Without an intercept."""

    @property
    def description(self) -> dict[str, Any]:
        """For the manifest: it changes whenever the data sets do."""

    def draw(self, seed: int, replications: np.ndarray) -> Sets: ...


class _OwnData:
    """What a generator and a stack share: the checks on their arrays, and the coding of their outcomes."""

    def __init__(self, y: np.ndarray, x: np.ndarray, names: Any, levels: Any) -> None:
        if x.ndim != 3 or y.ndim not in (2, 3) or y.shape[:2] != x.shape[:2] or not y.size:
            raise InputError(
                f"The data sets have y of shape {y.shape} and x of shape {x.shape}, counting the sets first. "
                "For each set, give y as (rows,) or (rows, outcomes), and x as (rows, covariates)."
            )
        self.rows, y = y.shape[1], np.atleast_3d(y)
        # A column of ones is dropped, since each model adds its own intercept if it has one.
        self._kept = np.flatnonzero(~((x == 1) | np.isnan(x)).all(axis=(0, 1)))
        columns = default_names("x", len(self._kept))
        if names is not None:
            names = [str(name) for name in np.atleast_1d(names)]
            if len(set(names)) != len(names) or len(names) != x.shape[2]:
                raise InputError(
                    f"design.names needs {x.shape[2]} different name(s): one for each column of x."
                )
            columns = tuple(names[i] for i in self._kept)
        if levels is None:
            self._levels = [np.unique(column[np.isfinite(column)]) for column in y.T]
        else:
            self._levels = [_numbers(levels, "design.levels").ravel()] * y.shape[2]
        for found in self._levels:
            if not 2 <= len(np.unique(found)) == len(found) <= self.rows:
                raise InputError(
                    f"The outcome has {len(found):,} level(s), and a data set {self.rows:,} rows. Give y as "
                    "the numbers of two or more ordered levels. In design.levels, list each once."
                )
        outcomes = default_names("y", y.shape[2])
        self.layout = Layout(outcomes, (columns,) * len(outcomes), tuple(map(len, self._levels)))
        self.description: dict[str, Any] = {"names": list(columns), "rows": self.rows}

    def _coded(self, y: np.ndarray, x: np.ndarray) -> Sets:
        y = np.atleast_3d(y)
        codes = np.full(y.shape, -1)
        for outcome, levels in enumerate(self._levels):
            for code, level in enumerate(levels):
                codes[y[..., outcome] == level, outcome] = code
        return Sets(x[..., self._kept].astype(float), codes)


class Stack(_OwnData):
    keys = ("y", "x", "names", "levels")

    def __init__(self, y: Any = None, x: Any = None, names: Any = None, levels: Any = None) -> None:
        if y is None or x is None:
            raise InputError("A stack of data sets needs both design.y and design.x.")
        self._y, x = _numbers(y, "design.y"), _numbers(x, "design.x")
        self._x = np.broadcast_to(x, (*self._y.shape[:1], *x.shape)) if x.ndim == 2 else x
        super().__init__(self._y, self._x, names, levels)
        self.count = len(self._y)
        self.description["data"] = _checksum(
            part for i in range(self.count) for part in self.draw(0, np.array([i]))[:2]
        )

    def draw(self, seed: int, replications: np.ndarray) -> Sets:
        return self._coded(self._y[replications], self._x[replications])


class Generated(_OwnData):
    """`generator(key, **arguments)` gives (y, x) for one data set. It is traced in float64 mode."""

    keys = ("generator", "arguments", "names", "levels")

    def __init__(self, generator: Any, arguments: Any = None, names: Any = None, levels: Any = None) -> None:
        if not callable(generator) or not isinstance(arguments or {}, Mapping):
            raise InputError(
                "design.generator must be a function from a JAX key to (y, x), given from Python, "
                "and design.arguments a table of its other arguments."
            )
        described = {key: np.asarray(value).tolist() for key, value in (arguments or {}).items()}
        try:
            self._stream = digest(described)
        except TypeError:
            raise InputError("design.arguments can hold only numbers, text and arrays.") from None
        import jax

        self._program = jax.jit(partial(_generate, partial(generator, **(arguments or {}))))
        y, x = self._raw(0, _PROBE)
        super().__init__(y, x, names, levels)
        # Code cannot be compared, so its output is: exactly for y, and to within rounding for x.
        sizes = [f"{size:.5g}" for size in np.abs(np.nan_to_num(x)).mean(axis=(0, 1))]
        data = _checksum([self._coded(y, x).y, np.array(sizes, "S")])
        self.description |= {"arguments": described, "data": data}

    def _raw(self, seed: int, replications: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax_in_float64():
            result = self._program(np.int64(seed), np.uint32(self._stream), replications.astype(np.uint32))
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError("design.generator must return two arrays, as in `return y, x`.")
        return _numbers(result[0], "The generator's y"), _numbers(result[1], "The generator's x")

    def draw(self, seed: int, replications: np.ndarray) -> Sets:
        return self._coded(*self._raw(seed, replications))


def _generate(generator: Callable, seed: Any, stream: Any, replications: Any) -> Any:
    import jax

    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), stream)
    # Unlike vmap, a loop rounds alike however many replications there are.
    return jax.lax.map(lambda number: generator(jax.random.fold_in(key, number)), replications)


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        return array if array.dtype.kind in "iuf" else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be numbers, in one array. Give every data set the same shape."
        ) from None


def _checksum(arrays: Iterable[np.ndarray]) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(array.tobytes())
    return total.hexdigest()[:16]


def parse_source(table: Mapping[str, Any]) -> Source:
    """The source that a design's table describes, once its name, truth and grid are taken out."""
    if not {"generator", "x", "y"} & table.keys():
        return Simulated(**table)
    kind = Generated if "generator" in table else Stack
    if unknown := [key for key in table if key not in kind.keys]:
        raise InputError(
            f"A design with design.{kind.keys[0]} has no setting {unknown[0]!r}. "
            f"{suggestion(unknown[0], kind.keys)}"
        )
    return kind(**table)


def simulate(
    design: Mapping[str, Any], *, seed: int = 0, replication: int | Iterable[int] = 0
) -> pd.DataFrame:
    """The data set that a study with this `design` table and `seed` fits as that replication.

    The latent outcome is `intercept + x @ coefficients + error`, and the cut-points turn it into levels.

    Args:
        design: The table of one design, without a grid. docs/studies.md lists its keys.
        seed: The study's seed.
        replication: The data set's number, from 0. Given several, their data sets come one under another,
            with a column `replication`.

    Returns:
        The outcome `y`, whose levels count from 1, and the covariates `x1`, `x2`, ... A survey design adds
        `weight` and `cluster`, and a panel adds `group`.

    Examples:
        >>> import ordqr_jax as oq
        >>> design = {"rows": 200, "coefficients": [1, 0], "cutpoints": [-1, 1], "groups": {"size": 5}}
        >>> data = oq.simulate(design, seed=1)
        >>> list(data.columns), data["group"].nunique()
        (['y', 'x1', 'x2', 'group'], 40)
    """
    if not isinstance(design, Mapping) or "grid" in design:
        raise InputError("simulate takes the table of one design, as a dict without a grid.")
    several = isinstance(replication, Iterable)
    numbers = list(replication) if isinstance(replication, Iterable) else [replication]
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed cannot be {seed!r}. Give a whole number from 0 to 2**63 - 1.")
    source = parse_source({key: value for key, value in design.items() if key not in ("name", "truth")})
    limit = source.count if isinstance(source, Stack) else 2**32
    if not numbers or not all(isinstance(n, Integral) and 0 <= int(n) < limit for n in numbers):
        raise InputError(f"replication must be a whole number from 0 to {limit - 1:,}, or a list of them.")
    sets = source.draw(int(seed), np.array(numbers))
    columns = {"replication": np.repeat(numbers, source.rows)} if several else {}
    columns |= {name: sets.y[..., i].ravel() + 1 for i, name in enumerate(source.layout.outcomes)}
    columns |= {name: sets.x[..., i].ravel() for i, name in enumerate(source.layout.columns[0])}
    if sets.weights is not None:
        columns[WEIGHT] = sets.weights.ravel()
    for name, members in [(CLUSTER, sets.clusters), (GROUP, sets.groups)]:
        if members is not None:
            columns[name] = members.ravel() + 1
    return pd.DataFrame(columns)
