"""The table of parameters, and the lines that say what it was computed from."""

import html
from typing import ClassVar

import numpy as np
import pandas as pd

from ordqr_jax._results.posterior import Posterior


class Summary(pd.DataFrame):
    """A DataFrame that prints what was read above it, and any warnings below."""

    _metadata: ClassVar[list[str]] = ["_above", "_below"]
    _above: tuple[str, ...] = ()
    _below: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([*self._above, super().__repr__(), *self._below])

    def _repr_html_(self) -> str:
        above, below = ("<br>".join(map(html.escape, lines)) for lines in (self._above, self._below))
        return f"<p>{above}</p>{super()._repr_html_() or self.to_html()}<p>{below}</p>"


def what_was_read(posterior: Posterior) -> list[str]:
    design = posterior.design
    missing = ", ".join(f"{column}: {count:,}" for column, count in design.missing_by_column.items())
    lines = [
        f"Rows: {len(design.weights):,} used, {design.n_dropped:,} dropped"
        + f" (missing {missing})" * bool(missing)
    ]
    weighted = not np.all(design.weights == 1)
    for outcome in design.outcomes:
        counts = np.bincount(outcome.codes + 1, design.weights, len(outcome.levels) + 1)[1:]
        levels = " < ".join(
            f"{label} ({count:,.10g})" for label, count in zip(outcome.levels, counts, strict=True)
        )
        lines.append(f"Levels of {outcome.name}{', weighted' * weighted}: {levels}")
    return [*lines, *design.notes]


def all_warnings(posterior: Posterior) -> list[str]:
    each = (text for level in range(len(posterior.quantiles)) for text in posterior.warnings(level))
    return list(dict.fromkeys(each))


def by_quantile(posterior: Posterior, rows: list[dict[str, float]]) -> pd.DataFrame:
    """A table with one row for each quantile level."""
    return pd.DataFrame(rows, index=pd.Index(posterior.quantiles, name="quantile"))


def summary_table(posterior: Posterior) -> Summary:
    names, quantiles = posterior.model.names, posterior.quantiles
    columns = {column: values.ravel() for column, values in posterior.statistics.items()}
    columns["acceptance"] = np.repeat(posterior.run.acceptance, len(names))
    index = pd.MultiIndex.from_product([quantiles, names], names=["quantile", "parameter"])
    table = Summary(columns, index=index if len(quantiles) > 1 else index.droplevel("quantile"))
    table._above = tuple(what_was_read(posterior))
    table._below = tuple(f"Warning: {text}" for text in all_warnings(posterior))
    return table
