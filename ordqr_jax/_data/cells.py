"""What the cells of a column mean: numbers, labels or nothing."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ordqr_jax._data.labels import tidy
from ordqr_jax._data.options import option
from ordqr_jax._errors import InputError

# "None" is not here: it is an answer far more often than a gap.
MISSING_WORDS = (
    "",
    ".",
    "NA",
    "N/A",
    "n/a",
    "na",
    "NaN",
    "nan",
    "NAN",
    "<NA>",
    "NULL",
    "null",
    "#N/A",
    "#NULL!",
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_WORDS |= {"infinity": np.inf, "-infinity": -np.inf}
_UNIT = r"[$\u20ac\u00a3\u00a5%]".encode().decode("unicode_escape")


def _number_pattern(point: str, group: str) -> str:
    groups = rf"[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    groups = groups.replace(r"\u2019", "\u2019")
    return rf"[+-]?(?:(?:\d+|{groups})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join(_PATTERNS.values()), re.ASCII)


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(re.sub(_UNIT, "", text).replace("\u2212", "-").strip()))


def row_name(index: pd.Index, position: int) -> str:
    """A row as the user finds it: a file's rows count from 1, and a frame's go by its index."""
    return f"row {index[position]}" + ("" if index.name == "row" else " (by the table's index)")


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    texts = pa.array([cell for cell in cells if "." in cell or "," in cell], pa.string())
    return _marks_shown(_fits(pc.utf8_trim_whitespace(texts)))


def _fits(texts: pa.Array) -> dict[str, np.ndarray]:
    return {
        mark: pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)
        for mark, pattern in _PATTERNS.items()
    }


def _marks_shown(fits: dict[str, np.ndarray]) -> set[str]:
    return {mark for mark, other in (".,", ",.") if (fits[mark] & ~fits[other]).any()}


def plain_numbers(column: pd.Series) -> np.ndarray | None:
    """The fast way through a column of text in which every cell is a number with a point, or missing."""
    try:
        texts = pa.array(column, pa.large_string(), from_pandas=True)
        gaps = pc.is_in(texts, value_set=pa.array(MISSING_WORDS, pa.large_string()))
        return pc.cast(pc.if_else(gaps, None, texts), pa.float64()).to_numpy(zero_copy_only=False)
    except (pa.ArrowException, TypeError):
        return None


def parse_numbers(
    values: list[Any], decimal: str | None, settle: Callable[[int], str]
) -> tuple[np.ndarray, str]:
    """Each value as a number, or NaN where it is none, and the unit (such as % or $) that they share.

    Without `decimal`, the values decide the mark. If they cannot, `settle` gets the first ambiguous one.
    """
    cells = [value if isinstance(value, str) else "" for value in values]
    texts = pc.replace_substring(pa.array(cells, pa.large_string()), "\u2212", "-")
    units = set(re.findall(_UNIT, "".join(cells)))
    unit = units.pop() if len(units) == 1 else ""
    if unit:
        texts = pc.utf8_trim_whitespace(pc.replace_substring(texts, unit, "", max_replacements=1))
    fits = _fits(texts)
    if decimal is None:
        shown = _marks_shown(fits)
        marked = pc.match_substring_regex(texts, "[.,]").to_numpy(zero_copy_only=False)
        ambiguous = np.flatnonzero(fits["."] & fits[","] & marked)
        if len(shown) != 1 and len(ambiguous):
            decimal = settle(int(ambiguous[0]))
        else:
            decimal = max(".,", key=lambda mark: fits[mark].sum())
    digits = pc.replace_substring_regex(pc.if_else(fits[decimal], texts, None), rf"[^0-9eE+\-{decimal}]", "")
    numbers = (
        pc.cast(pc.replace_substring(digits, ",", "."), pa.float64()).to_numpy(zero_copy_only=False).copy()
    )
    for position in np.flatnonzero(np.isnan(numbers)):
        value = values[position]
        if isinstance(value, str):
            numbers[position] = _WORDS.get(value.lower(), np.nan)
        elif isinstance(value, Number | np.bool_):
            numbers[position] = float(value)  # type: ignore[arg-type]
    return numbers, unit


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's position (-1 if empty) among the column's distinct values, and those values tidied."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise InputError(
            f"Column {column.name!r} holds lists or other objects, not numbers or labels."
        ) from None
    return codes, [
        tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
        if not isinstance(value, Number | np.bool_)
        else value
        for value in values.tolist()
    ]


def ambiguous_number(column: pd.Series, position: int, text: str) -> InputError:
    return InputError(
        f"Column {column.name!r} has {text!r} in {row_name(column.index, position)}, where the mark may be a "
        f"decimal mark or may group thousands. Name the file's decimal mark: {option('decimal', ',')} "
        "or --decimal ."
    )


def check_no_stray_words(column: pd.Series, remedy: str) -> None:
    """Refuse a column of labels that is mostly numbers."""
    codes = column.cat.codes.to_numpy()
    numeric = np.array([is_number(str(label)) for label in column.cat.categories], dtype=bool)
    counts = np.bincount(codes[codes >= 0], minlength=len(numeric))
    if counts[numeric].sum() <= counts[~numeric].sum() and numeric.sum() <= max(2, (~numeric).sum()):
        return
    if numeric.all():
        _refuse_mixed_forms(column)
    words = [str(word) for word in column.cat.categories[~numeric][:10]]
    first = int(np.argmax(np.append(~numeric, False)[codes]))
    raise InputError(
        f"Column {column.name!r} holds numbers, but {column.iloc[first]!r} in {row_name(column.index, first)} "
        f"(text in {counts[~numeric].sum():,} of {counts.sum():,} rows). Correct it, or if it means a "
        f"missing value use {option('missing', words)}. {remedy}"
    )


def _refuse_mixed_forms(column: pd.Series) -> None:
    labels = [str(label) for label in column.cat.categories]
    numbers, _ = parse_numbers(labels, column.attrs.get("decimal"), lambda _: ".")
    first = int(np.argmax(np.append(np.isnan(numbers), False)[column.cat.codes]))
    raise InputError(
        f"Column {column.name!r} has {column.iloc[first]!r} in {row_name(column.index, first)}, whose decimal "
        "mark or unit is not the one that the column is read with. Write its numbers in one way, and check "
        "--decimal if you gave it."
    )
