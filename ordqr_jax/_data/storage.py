"""A design inside a saved fit. Files written in this layout must always open.

The record holds text: formulas, names, levels and notes. The arrays are `weights`, `codes_<i>` for each
outcome, and `column_<i>` for each raw column (floats, or positions among a factor's levels, -1 if missing).
Design matrices are not stored but built again from the raw columns.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.coding import Coding
from ordqr_jax._data.design import Design, Outcome
from ordqr_jax._data.formulas import parse_formula
from ordqr_jax._data.labels import as_label
from ordqr_jax._data.options import Reading
from ordqr_jax._errors import InputError

_VERSION = 1


def store(design: Design) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {"weights": np.asarray(design.weights, dtype=float)}
    arrays |= {f"codes_{i}": np.asarray(outcome.codes, np.int32) for i, outcome in enumerate(design.outcomes)}
    columns = []
    for i, (name, column) in enumerate(design.table.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = [as_label(label) for label in column.cat.categories]
            columns.append({"name": name, "levels": levels, "ordered": bool(column.cat.ordered)})
            arrays[f"column_{i}"] = column.cat.codes.to_numpy(np.int32)
        else:
            columns.append({"name": name})
            arrays[f"column_{i}"] = column.to_numpy(float)
    record = {
        "version": _VERSION,
        "formulas": list(design.formulas),
        "dot": list(design.coding.dot),
        "intercept": design.coding.intercept,
        "missing_codes": design.coding.reading.model_dump(mode="json")["missing"],
        "outcomes": [
            {"name": outcome.name, "levels": list(outcome.levels), "columns": list(outcome.columns)}
            for outcome in design.outcomes
        ],
        "table": columns,
        "n_dropped": design.n_dropped,
        "missing_by_column": dict(design.missing_by_column),
        "notes": list(design.notes),
        "warnings": list(design.warnings),
    }
    return record, arrays


def restore(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Design:
    try:
        if record["version"] > _VERSION:
            raise InputError("This fit was saved by a newer ordqr-jax. Upgrade to open it.")
        return _restore(record, arrays)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"The saved fit's data are damaged ({error!r}). Run the fit again.") from None


def _restore(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Design:
    formulas = tuple(parse_formula(text, record["dot"]) for text in record["formulas"])
    weights = np.array(arrays["weights"], dtype=float)
    columns = {}
    for i, column in enumerate(record["table"]):
        values = np.asarray(arrays[f"column_{i}"])
        columns[column["name"]] = (
            pd.Categorical.from_codes(values.astype(int), column["levels"], column["ordered"])
            if "levels" in column
            else values.astype(float)
        )
    table = pd.DataFrame(columns, pd.RangeIndex(len(weights)))
    reading = Reading(missing=record["missing_codes"])
    coding = Coding(formulas, record["intercept"], reading, tuple(record["dot"]))
    matrices = coding.learn(table, weights) or [
        (np.ascontiguousarray(table[outcome["columns"]], float), tuple(outcome["columns"]))
        for outcome in record["outcomes"]
    ]
    outcomes = []
    for i, (outcome, (x, names)) in enumerate(zip(record["outcomes"], matrices, strict=True)):
        codes = np.array(arrays[f"codes_{i}"], dtype=np.int32)
        if list(names) != outcome["columns"]:
            raise ValueError("the formula does not give the columns that were fitted")
        if codes.shape != weights.shape or not -1 <= codes.min() <= codes.max() < len(outcome["levels"]):
            raise ValueError("the outcome does not fit its levels")
        outcomes.append(Outcome(outcome["name"], tuple(outcome["levels"]), codes, x, names))
    return Design(
        tuple(outcomes),
        weights,
        table,
        record["n_dropped"],
        dict(record["missing_by_column"]),
        tuple(record["notes"]),
        tuple(record["warnings"]),
        coding,
    )
