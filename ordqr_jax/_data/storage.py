"""A design inside a saved fit. Files written in this layout must always open.

The record holds text: formulas, names, levels and notes. The arrays are `weights`, `codes` (one line for each
outcome), `numbers` (one for each numeric column of the table) and `factors` (one for each factor: positions
among its levels, -1 if missing). An array that would be empty is left out.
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
    columns: list[dict[str, Any]] = []
    numbers, factors = [], []
    for name, column in design.table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = [as_label(label) for label in column.cat.categories]
            columns.append({"name": name, "levels": levels, "ordered": bool(column.cat.ordered)})
            factors.append(column.cat.codes)
        else:
            columns.append({"name": name})
            numbers.append(column)
    arrays = {
        "weights": np.array(design.weights, float),
        "codes": np.array([outcome.codes for outcome in design.outcomes], np.int32),
        "numbers": np.array(numbers, float),
        "factors": np.array(factors, np.int32),
    }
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
    return record, {key: values for key, values in arrays.items() if values.size}


def restore(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Design:
    try:
        if record["version"] > _VERSION:
            raise InputError("This fit was saved by a newer ordqr-jax. Upgrade to open it.")
        return _restore(record, arrays)
    except InputError:
        raise
    except (LookupError, StopIteration, TypeError, ValueError) as error:
        raise InputError(f"The saved fit's data are damaged ({error!r}). Run the fit again.") from None


def _restore(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Design:
    formulas = tuple(parse_formula(text, record["dot"]) for text in record["formulas"])
    weights = np.array(arrays["weights"], dtype=float)
    numbers = iter(np.array(arrays.get("numbers", ()), float))
    factors = iter(np.array(arrays.get("factors", ()), int))
    columns = {
        column["name"]: pd.Categorical.from_codes(next(factors), column["levels"], column["ordered"])
        if "levels" in column
        else next(numbers)
        for column in record["table"]
    }
    table = pd.DataFrame(columns, pd.RangeIndex(len(weights)))
    reading = Reading(missing=record["missing_codes"])
    coding = Coding(formulas, record["intercept"], reading, tuple(record["dot"]))
    matrices = coding.learn(table, weights) or [
        (np.ascontiguousarray(table[outcome["columns"]], float), tuple(outcome["columns"]))
        for outcome in record["outcomes"]
    ]
    outcomes = []
    for i, (outcome, (x, names)) in enumerate(zip(record["outcomes"], matrices, strict=True)):
        codes = np.array(arrays["codes"][i], dtype=np.int32)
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
