"""Fits or quantiles side by side, as the table of a paper."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ordqr_jax._errors import FitWarning, InputError, suggestion
from ordqr_jax._results.computed import coefficients
from ordqr_jax._results.computed.frames import index_of
from ordqr_jax._results.computed.intervals import INTERVAL, statistics
from ordqr_jax._results.fit import Fit, posteriors_of
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown import estimates, formats
from ordqr_jax._results.shown.grid import Grid, parts_as_html, parts_as_text
from ordqr_jax._results.shown.summary import OWN_SCALES
from ordqr_jax._results.stored.files import as_csv, atomic_path, file_to_write, write_text

# Each figure that can stand beneath the estimates, with its label and format.
_FIGURES = {"n": ("n", ",.0f"), "evidence": ("Log marginal likelihood", ".1f"), "dic": ("DIC", ".1f")}
_WEIGHTED = "n, weighted"
_MOST_DIGITS = 15
SUFFIXES = {
    ".txt": "text",
    ".tex": "latex",
    ".md": "markdown",
    ".html": "html",
    ".csv": "csv",
    ".docx": "word",
}


@dataclass(frozen=True, eq=False)
class Table:
    """What `table` gives. It prints in a terminal and renders in a notebook."""

    _grid: Grid
    _notes: Sequence[str]
    _numbers: pd.DataFrame

    def __repr__(self) -> str:
        return parts_as_text([self._grid, *self._notes])

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(self) -> str:
        """A `tabular` and its note, to `\\input` into a `table`. It needs `\\usepackage{booktabs}`."""
        return formats.as_latex(self._grid, self._notes)

    def to_markdown(self) -> str:
        """A pipe table and its note, as GitHub, Pandoc and Quarto read them."""
        return formats.as_markdown(self._grid, self._notes)

    def to_html(self) -> str:
        """A `<table>` and its note."""
        return parts_as_html([self._grid, " ".join(self._notes)]) + "\n"

    def to_csv(self) -> str:
        """Unrounded numbers, each in a cell of its own: a spreadsheet would read `(0.1)` as negative."""
        return as_csv(self._numbers)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table. A file at `path` is replaced.

        Args:
            path: Its ending picks the format: `.tex`, `.md`, `.html`, `.csv`, `.docx` or `.txt`.
        """
        file = file_to_write(path, "table.tex")
        if (kind := SUFFIXES.get(file.suffix.lower())) is None:
            raise InputError(
                f"{file.name} does not say which format to write. End it in {', '.join(SUFFIXES)}."
            )
        if kind == "word":
            with atomic_path(file) as partial, partial.open("wb") as stream:
                formats.write_word(self._grid, self._notes, stream)
        else:
            write_text(file, '<!doctype html>\n<meta charset="utf-8">\n' * (kind == "html") + self._as(kind))

    def _as(self, kind: str) -> str:
        return f"{self!r}\n" if kind == "text" else getattr(self, f"to_{kind}")()


class _Column(NamedTuple):
    """One fit at one quantile."""

    name: str
    posterior: Posterior
    place: int

    @property
    def model(self) -> str:
        quantile = self.posterior.quantiles[self.place]
        return self.posterior.spec.kind.replace("_", " ") + ("" if quantile is None else f" {quantile:g}")


def table(
    fits: Fit | Sequence[Fit] | Mapping[Any, Fit],
    *,
    rows: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    quantiles: Sequence[float] | None = None,
    beneath: Literal["sd", "interval"] = "sd",
    interval: float = INTERVAL,
    digits: int | None = None,
    show: Literal["coefficients", "comparable", "odds_ratios"] = "coefficients",
    figures: Sequence[str] = ("n", "evidence", "dic"),
) -> Table:
    """A table for a paper, with a column for each fit and quantile.

    Args:
        fits: A fit, a list of them, or a mapping from column titles to fits.
        rows: The parameters to show, in order, by their names in `summary()`. By default, all but `delta`.
        rename: New labels, by the same names. Parameters of different fits that get one label share a row.
        quantiles: Which quantiles of a sweep to show. By default, all.
        beneath: What stands under each posterior mean: its "sd" or its "interval".
        interval: The share of the posterior in that interval.
        digits: Decimals. By default, enough to show two digits of every sd.
        show: "comparable" frees the coefficients of each fit's latent scale. "odds_ratios" is for logit.
        figures: Which of "n", "evidence" and "dic" end the table. One that a model lacks is left empty.

    Returns:
        A table with `save(path)`, `to_latex()`, `to_markdown()`, `to_html()` and `to_csv()`.

    >>> import ordqr_jax as oq
    >>> fit = oq.fit("PID ~ selfLR + age", oq.anes96(), oq.Probit())
    >>> oq.table({"All": fit}, rows=["selfLR"], rename={"selfLR": "Ideology"}, digits=1, figures=["n"])
                 All
              probit
    ----------------
    Ideology     0.6
               (0.0)
    ----------------
    n            944
    Posterior means, with sds in parentheses.
    """
    _check_choice("beneath", beneath, ["sd", "interval"])
    _check_choice("show", show, ["coefficients", "comparable", "odds_ratios"])
    figures = _listed(figures)
    for name in figures:
        _check_choice("figures", name, list(_FIGURES))
    if digits is not None and not (isinstance(digits, Integral) and 0 <= digits <= _MOST_DIGITS):
        raise InputError(f"digits cannot be {digits!r}. Give a whole number from 0 to {_MOST_DIGITS}.")
    columns = list(_columns(fits, quantiles))
    found, scales = zip(*(_estimates(column, show, interval) for column in columns), strict=True)
    cells, order = _chosen_rows(columns, found, rows, {} if rename is None else rename)
    form = estimates.shared_format(cells) if digits is None else f"z.{digits}f"
    totals = _figures(columns, figures)
    head = [["", *(column.name for column in columns)], ["", *(column.model for column in columns)]]
    foot = [
        [label, *("" if np.isnan(value) else format(value, own) for value in values)]
        for (label, own), values in totals.items()
    ]
    grid = Grid([row for row in head if any(row)], estimates.side_by_side(cells, beneath, form, order), foot)
    keys = ["mean", "sd"] if beneath == "sd" else ["mean", "lower", "upper"]
    numbers = [
        [name[1], key, *(column.get(name, {}).get(key) for column in cells)] for name in order for key in keys
    ]
    numbers += [[label, "", *values] for (label, _), values in totals.items()]
    return Table(
        grid,
        _notes(columns, scales, estimates.what_is_beneath(beneath, interval)),
        pd.DataFrame(numbers, columns=["parameter", "statistic", *formats.titles(grid)[1:]], dtype=object),
    )


def _listed(values: Any) -> list[Any]:
    return [values] if np.ndim(values) == 0 else list(values)


def _check_choice(argument: str, value: Any, choices: list[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument} cannot be {value!r}. {suggestion(str(value), choices)}")


def _columns(fits: Any, quantiles: Any) -> Iterator[_Column]:
    if quantiles is not None and not _listed(quantiles):
        raise InputError("The list of quantiles is empty. Name some, or leave it out.")
    named = posteriors_of({"": fits} if isinstance(fits, Fit) else fits, "table")
    for name, posterior in named.items():
        title = str(name) if isinstance(fits, Fit | Mapping) else f"({name + 1})"
        places: Sequence[int] = range(len(posterior.quantiles))
        if quantiles is not None and len(places) > 1:
            places = [index_of(posterior, quantile) for quantile in _listed(quantiles)]
        yield from (_Column(title, posterior, place) for place in places)


def _estimates(column: _Column, show: str, interval: float) -> tuple[dict[str, Any], str]:
    """Each parameter's figures by its name, and the scale that they are on if it is not the model's own."""
    posterior = column.posterior
    if show == "coefficients":
        found = {key: values[column.place] for key, values in statistics(posterior, interval).items()}
        return pd.DataFrame(found, list(posterior.model.names)).to_dict("index"), ""
    scaled = (coefficients.comparable if show == "comparable" else coefficients.odds_ratios)(
        posterior, column.place
    )
    return scaled.table(interval).to_dict("index"), scaled.scale


def _chosen_rows(
    columns: Sequence[_Column], found: Sequence[dict[str, Any]], rows: Any, rename: Any
) -> tuple[list[estimates.Estimates], list[estimates.RowName]]:
    """Each column's estimates under their final labels, and the order of those labels."""
    if not isinstance(rename, Mapping):
        raise InputError('rename must map names to labels, as in {"age": "Age in years"}.')
    known = list(dict.fromkeys(name for column in found for name in column))
    rows = None if rows is None else _listed(rows)
    for name in [*(rows or ()), *rename]:
        if name not in known:
            raise InputError(f"The table has no parameter {name!r}. {suggestion(str(name), known)}")
    cells: list[estimates.Estimates] = []
    ranks: dict[estimates.RowName, int] = {}
    for column, own in zip(columns, found, strict=True):
        labels = estimates.parameter_labels(column.posterior, "{outcome}Cut-point {levels}")
        names = [name for name in dict.fromkeys(labels if rows is None else rows) if name in own]
        shown = {name: ("", str(rename.get(name, labels.get(name, name)))) for name in names}
        if repeated := [label for (_, label), count in Counter(shown.values()).items() if count > 1]:
            raise InputError(f"Two parameters of one fit would be labelled {repeated[0]!r}. Rename one.")
        cells.append({shown[name]: own[name] for name in names})
        # A coefficient that only a later fit has still comes before the cut-points.
        blocks = column.posterior.model.blocks
        leading = {*blocks["beta"], *blocks.get("ratio", ()), *blocks.get("span_ratio", ())}
        for name in names:
            ranks.setdefault(shown[name], name not in leading if rows is None else rows.index(name))
    if not ranks:
        raise InputError("The table would have no rows. Name some parameters, or leave out `rows`.")
    return cells, sorted(ranks, key=ranks.__getitem__)


def _figures(columns: Sequence[_Column], asked: Sequence[str]) -> dict[tuple[str, str], list[float]]:
    """The rows that end the table, by label and format."""
    rows: dict[tuple[str, str], list[float]] = {}
    weights = [column.posterior.design.weights for column in columns]
    for name in asked:
        if name == "n":
            rows[_FIGURES["n"]] = [len(each) for each in weights]
            if any(round(each.sum()) != len(each) for each in weights):
                rows[_WEIGHTED, ",.0f"] = [float(each.sum()) for each in weights]
            continue
        every = {
            posterior: _figure(posterior, name) for posterior in {column.posterior for column in columns}
        }
        values = [every[column.posterior][column.place] for column in columns]
        if not np.isnan(values).all():
            rows[_FIGURES[name]] = values
    return rows


def _figure(posterior: Posterior, name: str) -> list[float]:
    if name in posterior.model.undefined:
        return [np.nan] * len(posterior.quantiles)
    if name == "dic":
        return [row["dic"] for row in posterior.dic()]
    return [estimate for estimate, _ in posterior.log_marginal_likelihood("bridge")]


def _notes(columns: Sequence[_Column], scales: Sequence[str], beneath: str) -> list[str]:
    notes = [f"Posterior means, with {beneath}."]
    if scales[0]:
        notes.append(f"Scale: {', or '.join(dict.fromkeys(scales))}.")
    elif len({column.posterior.quantiles[column.place] for column in columns} - {None}) > 1:
        notes.append(OWN_SCALES)
    if failed := [f"{c.name} {c.model}".strip() for c in columns if c.posterior.unconverged(c.place)]:
        notes.append(f"Not converged: {'; '.join(failed)}.")
        warnings.warn(
            f"{notes[-1]} Do not rely on those figures; raise sampler.draws.", FitWarning, stacklevel=3
        )
    return notes
