"""The table of parameters, and the lines that say what it was computed from."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ordqr_jax._results.computed.intervals import INTERVAL, statistics
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown.estimates import CHECKS, figure, in_full, parameter_labels, sweep
from ordqr_jax._results.shown.grid import Parts, Row, parts_as_html, parts_as_text

OWN_SCALES = "Each quantile has its own latent scale, so do not compare raw coefficients."
WITHIN_GROUPS = (
    "These odds ratios hold within a group. Those of the population's average odds are nearer to 1."
)


class Displayed(pd.DataFrame):
    """A DataFrame that prints its `parts` until it is changed. What is derived from it is a plain one.

    Without parts it prints as pandas does, but with every column: pandas would hide the intervals.
    """

    _metadata: ClassVar[list[str]] = ["_parts", "_as_made", "_note"]
    _parts: Parts = ()
    _as_made: pd.DataFrame | None = None
    _note: str = ""

    @classmethod
    def of(cls, table: pd.DataFrame, parts: Parts) -> "Displayed":
        displayed = cls(table)
        # A plain assignment would be taken for an attempt to add a column.
        displayed.__dict__.update(_parts=parts, _as_made=table.copy())
        return displayed

    def noted(self, note: str) -> "Displayed":
        """With a sentence beneath a table that has no parts."""
        self.__dict__["_note"] = note
        return self

    def __repr__(self) -> str:
        if self.equals(self._as_made):
            return parts_as_text(self._parts)
        with pd.option_context("display.max_columns", None, "display.expand_frame_repr", False):
            return super().__repr__() + f"\n{self._note}" * bool(self._note)

    def _repr_html_(self) -> str | None:
        if self.equals(self._as_made):
            return parts_as_html(self._parts)
        table = super()._repr_html_()
        return table and table + parts_as_html([self._note])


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
            f"{label} ({round(count, 1):,.10g})" for label, count in zip(outcome.levels, counts, strict=True)
        )
        lines.append(f"Levels of {outcome.name}{', weighted' * weighted}: {levels}")
    for name, codes in {grouping.name: grouping.codes for grouping in design.groups}.items():
        sizes = np.bincount(codes)
        ends = " to ".join(f"{size:,}" for size in dict.fromkeys([sizes.min(), sizes.max()]))
        lines.append(f"Groups of {name}: {len(sizes):,}, with {ends} rows each")
    return [*lines, *design.notes]


def what_ran(posterior: Posterior) -> str:
    run, quantiles = posterior.run, posterior.quantiles
    at = f" {quantiles[0]:g}" if len(quantiles) == 1 and quantiles[0] is not None else ""
    return (
        f"Model: {posterior.spec.kind}{at}. Sampler: {' and '.join(dict.fromkeys(run.methods))}, "
        f"{run.draws.shape[1]:,} chains of {run.draws.shape[2]:,} draws"
        + (". NOT CONVERGED" if any(map(posterior.unconverged, range(len(quantiles)))) else "")
    )


def all_warnings(posterior: Posterior) -> list[str]:
    each = (text for index in range(len(posterior.quantiles)) for text in posterior.warnings(index))
    return list(dict.fromkeys(each))


def parameter_parts(
    posterior: Posterior,
    found: Mapping[str, np.ndarray],
    interval: float,
    foot: Sequence[Row] = (),
    narrow: bool = True,
) -> list[Any]:
    """The printed table of the statistics `found`. A sweep's ends with the rows of `foot`."""
    labels, quantiles = parameter_labels(posterior), posterior.quantiles
    columns = [
        {
            ("", labels[name]): {key: values[index, j] for key, values in found.items()}
            for j, name in enumerate(posterior.model.names)
            if name in labels
        }
        for index in range(len(quantiles))
    ]
    if len(quantiles) == 1:
        return [in_full(columns[0], interval, extra=list(CHECKS))]
    checks = [
        ["least ess_bulk", *(figure(ess, CHECKS["ess_bulk"]) for ess in found["ess_bulk"].min(axis=1))],
        ["largest r_hat", *(figure(r_hat, CHECKS["r_hat"]) for r_hat in found["r_hat"].max(axis=1))],
    ]
    return [*sweep(quantiles, columns, interval, [*checks, *foot], narrow), OWN_SCALES]


def summary_table(posterior: Posterior, interval: float = INTERVAL) -> pd.DataFrame:
    names, quantiles, found = posterior.model.names, posterior.quantiles, statistics(posterior, interval)
    columns = {column: values.ravel() for column, values in found.items()}
    columns["acceptance"] = np.repeat(posterior.run.acceptance, len(names))
    index = (
        pd.MultiIndex.from_product([quantiles, names], names=["quantile", "parameter"])
        if len(quantiles) > 1
        else pd.Index(names, name="parameter")
    )
    parts = [*what_was_read(posterior), what_ran(posterior), "", *parameter_parts(posterior, found, interval)]
    parts += [f"Warning: {text}" for text in all_warnings(posterior)]
    return Displayed.of(pd.DataFrame(columns, index), parts)
