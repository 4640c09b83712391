"""Numbers as people write them, and the words that stand for no value."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# "None" is not here: it is an answer far more often than a gap.
NOT_APPLICABLE = ("NA", "N/A", "n/a", "na")
MISSING_WORDS = ("", ".", "NaN", "nan", "NAN", "<NA>", "NULL", "null", "#N/A", "#NULL!", *NOT_APPLICABLE)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_WORDS |= {"infinity": np.inf, "-infinity": -np.inf}
_UNIT = "[$€£¥%]"


def _number_pattern(point: str, group: str) -> str:
    """Digits, perhaps grouped by threes or as in India, then decimals and an exponent."""
    separator = f"[{group} '\u2019]"
    groups = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return rf"[+-]?(?:(?:\d+|{groups})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_COMPILED = {mark: re.compile(pattern, re.ASCII) for mark, pattern in _PATTERNS.items()}
_SHAPE = str.maketrans("23456789", "11111111")
_ANY_NUMBER = re.compile("|".join(_PATTERNS.values()), re.ASCII)


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(re.sub(_UNIT, "", _plain_digits(text)).strip()))


def could_be_number(value: Any) -> bool:
    """A quick test that only plain words fail."""
    return not isinstance(value, str) or value.lower() in _WORDS or any(map(str.isdigit, value))


def _plain_digits(text: str) -> str:
    """Full-width digits and the typographic minus as ASCII."""
    if text.isascii():
        return text
    wide = re.sub("[\uff01-\uff5e]", lambda sign: unicodedata.normalize("NFKC", sign[0]), text)
    return wide.replace("\u2212", "-")


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    # Only the places of digits matter, and whether each is a zero, so most cells look alike.
    shapes = set("\0".join(cells).translate(_SHAPE).split("\0"))
    fitting = [
        [mark for mark, pattern in _COMPILED.items() if pattern.fullmatch(cell.strip())] for cell in shapes
    ]
    return {marks[0] for marks in fitting if len(marks) == 1}


def _fits(texts: pa.Array) -> dict[str, np.ndarray]:
    return {
        mark: pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)
        for mark, pattern in _PATTERNS.items()
    }


def _marks_shown(fits: dict[str, np.ndarray]) -> set[str]:
    return {mark for mark, other in (".,", ",.") if (fits[mark] & ~fits[other]).any()}


def plain_numbers(column: pd.Series, decimal: str | None) -> np.ndarray | None:
    """The fast way through a column of text, if every cell is missing or a number that is not in doubt."""
    if isinstance(first := column.array[0], str) and not (
        first.strip() in MISSING_WORDS or could_be_number(first)
    ):
        return None
    try:
        texts = pc.ascii_trim_whitespace(pa.array(column.array, pa.large_string(), from_pandas=True))
        gaps = pc.is_in(texts, value_set=pa.array(MISSING_WORDS, pa.large_string()))
        texts = pc.if_else(gaps, None, texts) if pc.any(gaps).as_py() else texts
        numbers = pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False)
    except (pa.ArrowException, TypeError):
        return None
    if decimal == "." or not pc.any(pc.match_substring(texts, ".")).as_py():
        return numbers
    could_be_groups = pc.all(pc.match_substring_regex(texts, f"^(?:{_PATTERNS[',']})$")).as_py()
    return None if decimal or could_be_groups else numbers


def parse_numbers(
    values: list[Any], decimal: str | None, settle: Callable[[int], str]
) -> tuple[np.ndarray, str]:
    """Each value as a number, or NaN where it is none, and the unit (such as % or $) that they share.

    Without `decimal`, the values decide the mark. If they cannot, `settle` gets the first ambiguous one.
    """
    cells = [_plain_digits(value) if isinstance(value, str) else "" for value in values]
    texts = pa.array(cells, pa.large_string())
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
