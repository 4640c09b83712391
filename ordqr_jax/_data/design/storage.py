"""A design inside a saved fit. Files of every version must always open.

The record holds text: formulas, names, levels and notes. The arrays are `weights`, `codes` (one line for each
outcome), `numbers` (one for each numeric column of the table) and `factors` (one for each factor: positions
among its levels, -1 if missing). Each runs over the rows, and an empty one is left out.
Design matrices and groupings are not stored but built again from the raw columns.

Version 2 adds the scale and nominal parts, the codes of labelled factors, a survey (the arrays `survey_*`),
and the rows' `positions` and labels (`index_0` and so on, or in the record if they are text).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.design.coding import Coding
from ordqr_jax._data.design.design import Design, Outcome
from ordqr_jax._data.design.grouping import groupings
from ordqr_jax._data.design.survey import Survey, SurveyDesign
from ordqr_jax._data.formulas.matrix import Matrix
from ordqr_jax._data.formulas.parsing import parse_formula
from ordqr_jax._data.formulas.terms import SAME_AS_LOCATION
from ordqr_jax._data.labels import as_label, codes_of, make_table
from ordqr_jax._data.options import Reading
from ordqr_jax._errors import InputError

Record = Mapping[str, Any]
Arrays = Mapping[str, np.ndarray]

_VERSION = 2
_NAMES = ("columns", "scale_columns", "nominal_columns")


def store_design(design: Design) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The design as values that JSON can hold, and numeric arrays."""
    arrays = {
        "weights": np.array(design.weights, float),
        "codes": np.array([outcome.codes for outcome in design.outcomes], np.int32),
    }
    if design.positions is not None:
        arrays["positions"] = np.array(design.positions, np.int32)
    if survey := design.survey:
        arrays |= {
            "survey_weights": survey.weights,
            "survey_stratum": survey.stratum,
            "survey_cluster": survey.cluster,
            "survey_n_clusters": survey.n_clusters[survey.stratum],
            "survey_population": survey.population[survey.stratum],
        }
    record = {
        "version": _VERSION,
        "formulas": list(design.formulas),
        "scale": design.scale_formula,
        "scale_is_implied": design.coding.scale_is_implied,
        "nominal": design.nominal_formula,
        "dot": list(design.coding.dot),
        "intercept": design.coding.intercept,
        "missing_codes": design.coding.reading.model_dump(mode="json")["missing"],
        "outcomes": [
            {"name": outcome.name, **{key: list(getattr(outcome, key)) for key in ("levels", *_NAMES)}}
            for outcome in design.outcomes
        ],
        "table": _store_table(design.table, arrays),
        "index": _store_index(design.rows, arrays),
        "survey": design.survey and design.survey.settings.model_dump(exclude_none=True),
        "n_dropped": design.n_dropped,
        "missing_by_column": dict(design.missing_by_column),
        "notes": list(design.notes),
        "warnings": list(design.warnings),
    }
    return record, {key: values for key, values in arrays.items() if values.size}


def restore_design(record: Record, arrays: Arrays) -> Design:
    """The inverse of `store_design`. Formulas are checked as if they had just been typed."""
    try:
        if record["version"] > _VERSION:
            raise InputError("This fit was saved by a newer ordqr-jax. Upgrade to open it.")
        return _restore(record, arrays)
    except InputError:
        raise
    except (LookupError, StopIteration, TypeError, ValueError) as error:
        raise InputError(f"The saved fit's data are damaged ({error!r}). Run the fit again.") from None


def _restore(record: Record, arrays: Arrays) -> Design:
    implied = record.get("scale_is_implied", False)
    scale = SAME_AS_LOCATION if implied else record.get("scale")
    dot = tuple(record["dot"])
    formulas = tuple(parse_formula(text, dot, scale, record.get("nominal")) for text in record["formulas"])
    weights = np.array(arrays["weights"], dtype=float)
    table = _restore_table(record["table"], arrays, len(weights))
    coding = Coding(formulas, record["intercept"], Reading(missing=record["missing_codes"]), dot, implied)
    matrices = coding.learn(table, weights) or [
        Matrix(np.ascontiguousarray(table[outcome["columns"]], float), tuple(outcome["columns"]))
        for outcome in record["outcomes"]
    ]
    outcomes = []
    for i, (outcome, matrix) in enumerate(zip(record["outcomes"], matrices, strict=True)):
        codes = np.array(arrays["codes"][i], dtype=np.int32)
        if any(list(getattr(matrix, key)) != outcome.get(key, []) for key in _NAMES):
            raise ValueError("the formula does not give the columns that were fitted")
        if codes.shape != weights.shape or not -1 <= codes.min() <= codes.max() < len(outcome["levels"]):
            raise ValueError("the outcome does not fit its levels")
        outcomes.append(Outcome(outcome["name"], tuple(outcome["levels"]), codes, *matrix[:4]))
    positions = np.array(arrays["positions"], int) if "positions" in arrays else None
    if positions is None and not record["n_dropped"]:
        positions = np.arange(len(weights))
    return Design(
        tuple(outcomes),
        weights,
        table,
        record["n_dropped"],
        dict(record["missing_by_column"]),
        tuple(record["notes"]),
        tuple(record["warnings"]),
        coding,
        groupings(coding.group_terms, matrices[0].effects, table),
        None if record.get("survey") is None else _restore_survey(record["survey"], arrays),
        positions,
        _restore_index(record.get("index"), arrays, positions),
    )


def _restore_survey(settings: Record, arrays: Arrays) -> SurveyDesign:
    stratum = np.array(arrays["survey_stratum"], np.int32)
    examples = np.unique(stratum, return_index=True)[1]
    return SurveyDesign(
        Survey(**settings),
        np.array(arrays["survey_weights"], float),
        stratum,
        np.array(arrays["survey_cluster"], np.int32),
        np.array(arrays["survey_n_clusters"])[examples],
        np.array(arrays["survey_population"], float)[examples],
    )


def _store_table(table: pd.DataFrame, arrays: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    entries: list[dict[str, Any]] = []
    numbers, factors = [], []
    for name, column in table.items():
        entries.append({"name": name})
        if codes := codes_of(column):
            entries[-1]["codes"] = [[as_label(code), label] for code, label in codes.items()]
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = [as_label(label) for label in column.cat.categories.tolist()]
            entries[-1] |= {"levels": levels, "ordered": bool(column.cat.ordered)}
            factors.append(column.cat.codes)
        else:
            numbers.append(column)
    arrays |= {"numbers": np.array(numbers, float), "factors": np.array(factors, np.int32)}
    return entries


def _restore_table(entries: list[Record], arrays: Arrays, rows: int) -> pd.DataFrame:
    numbers = iter(np.asarray(arrays.get("numbers", ()), float))
    factors = iter(np.asarray(arrays.get("factors", ()), int))
    columns = {
        entry["name"]: pd.Series(
            pd.Categorical.from_codes(next(factors), entry["levels"], entry["ordered"])
            if "levels" in entry
            else next(numbers)
        )
        for entry in entries
    }
    codes = {entry["name"]: dict(entry["codes"]) for entry in entries if "codes" in entry}
    return make_table(columns, pd.RangeIndex(rows), codes)


def _store_index(index: pd.Index | None, arrays: dict[str, np.ndarray]) -> list[dict[str, Any]] | None:
    """One entry for each level of an index of numbers, dates or text; None for any other index."""
    if index is None:
        return None
    entries, numeric = [], {}
    for place, name in enumerate(index.names):
        values = np.asarray(index.get_level_values(place))
        entries.append({"name": name if isinstance(name, str | int) else None, "dtype": values.dtype.str})
        if values.dtype.kind in "iufbM":
            numeric[f"index_{place}"] = values.astype(float if values.dtype.kind == "f" else np.int64)
        elif all(isinstance(value, str) for value in values):
            entries[-1]["text"] = values.tolist()
        else:
            return None
    arrays |= numeric
    return entries


def _restore_index(
    entries: list[Record] | None, arrays: Arrays, positions: np.ndarray | None
) -> pd.Index | None:
    if not entries:
        return None if positions is None else pd.Index(positions, name="row")
    levels = [
        pd.Index(
            entry["text"] if "text" in entry else np.asarray(arrays[f"index_{place}"]).astype(entry["dtype"]),
            name=entry["name"],
        )
        for place, entry in enumerate(entries)
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
