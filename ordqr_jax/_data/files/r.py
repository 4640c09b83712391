"""R's RData and RDS files. rdata parses them, and only their data frames are looked into."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.files.packages import extra, without_user_missing
from ordqr_jax._data.files.source import Source, numbered
from ordqr_jax._data.files.unofficial import parse_r
from ordqr_jax._data.files.workbooks import best_table, named_table
from ordqr_jax._data.labels import as_label, label_key
from ordqr_jax._data.options import Reading

_VECTORS = ("LGL", "INT", "REAL", "STR")


def read_r(content: bytes, name: str, reading: Reading, wanted: Sequence[str]) -> Source:
    parser = extra("rdata", name).parser
    compact = defaultdict(lambda: _unknown, parser.DEFAULT_ALTREP_MAP)
    compact |= {b"wrap_list": compact[b"wrap_real"], b"deferred_string": _numbers_as_text}
    parsed = parse_r(content, compact)
    own = (
        parsed.extra.encoding if parsed.extra.encoding not in (None, "ANSI_X3.4-1968", "unknown") else "utf-8"
    )
    reader = _Reader(reading.encoding or own)
    frames = dict(reader.frames(parsed.object, name))
    if reading.sheet is None:
        title = best_table({key: reader.names(frame) for key, frame in frames.items()}, wanted, name)
    else:
        title = named_table(list(frames), reading.sheet, name)
    return reader.source(frames[title], reading)


def _unknown(state: Any) -> tuple[Any, Any]:
    """A vector that only some R package can expand is left out."""
    return replace(state.info, type=type(state.info.type).NIL, attributes=False, tag=False), None


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """R keeps as.character(x) as the numbers x. rdata would write 1 as 1.0, and NA as text."""
    kinds, numbers = type(state.info.type), state.value[0]
    info = replace(state.info, attributes=False, tag=False, object=False, gp=0)
    cells = [
        replace(
            numbers,
            info=replace(info, type=kinds.CHAR),
            value=None if np.isnan(number) else f"{number:.15g}".encode(),
            attributes=None,
        )
        for number in _floats(numbers.value).tolist()
    ]
    return replace(info, type=kinds.STR), cells


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values.astype(float), np.nan)


class _Reader:
    """Walks rdata's tree of objects. `encoding` is that of text which is not marked with its own."""

    def __init__(self, encoding: str) -> None:
        self.encoding = encoding

    def frames(self, item: Any, name: str) -> Iterator[tuple[str, Any]]:
        """The object if it is a data frame, or else the data frames in a workspace or a named list."""
        if self._is_frame(item):
            yield name, item
            return
        members = (
            zip(self.names(item), item.value, strict=False) if _kind(item) == "VEC" else self._pairs(item)
        )
        yield from ((key, member) for key, member in members if self._is_frame(member))

    def names(self, item: Any) -> list[str]:
        return [name or "" for name in self._attribute(item, "names")]

    def source(self, frame: Any, reading: Reading) -> Source:
        names, columns, labels = [], [], {}
        for name, item in zip(self.names(frame), frame.value, strict=True):
            # A matrix of one column is what scale() leaves. Wider ones, and lists, are left out.
            if _kind(item) in _VECTORS and np.prod(self._attribute(item, "dim")[1:]) == 1:
                column, labels[name] = self._column(item)
                names.append(name)
                columns.append(column)
        return numbered(pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1), reading, labels)

    def _column(self, item: Any) -> tuple[pd.Series, dict[Any, str]]:
        classes, labels = self._attribute(item, "class"), self._labels(item)
        if "factor" in classes:
            values = self._factor(item, "ordered" in classes)
            numbers = [label_key(level) for level in values.categories]
            if labels and all(number in labels for number in numbers):
                values = np.array([*numbers, np.nan])[values.codes]
        elif "integer64" in classes:
            # bit64 keeps whole numbers in the bits of doubles, with the lowest for NA.
            whole = item.value.view(np.int64)
            values = pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        else:
            values = self._vector(item)
        codes = self._attribute(item, "na_values")
        codes += [
            code for code, absent in zip(labels, self._attribute(item, "is_na"), strict=False) if absent
        ]
        ranges = [(code, code) for code in codes if code is not None]
        ranges += [tuple(span)] if (span := self._attribute(item, "na_range")) else []
        return without_user_missing(pd.Series(values), labels, ranges)

    def _factor(self, item: Any, ordered: bool) -> Any:
        """NA is missing even where addNA() has made it a level."""
        levels = self._attribute(item, "levels")
        kept = {level: None for level in levels if level is not None}
        places = {level: place for place, level in enumerate(kept)}
        recode = np.array([-1, *(places.get(level, -1) for level in levels)])
        return pd.Categorical.from_codes(recode[np.ma.filled(item.value, 0)], list(kept), ordered)

    def _labels(self, item: Any) -> dict[Any, str]:
        """Value labels as haven, sjlabelled and foreign attach them: codes, named by their labels."""
        attributes = dict(self._pairs(item.attributes))
        named = attributes.get("labels") or attributes.get("value.labels")
        if _kind(named) not in _VECTORS:
            return {}
        pairs = zip(self._vector(named).tolist(), self.names(named), strict=False)
        return {as_label(code): text for code, text in pairs if not pd.isna(code)}

    def _is_frame(self, item: Any) -> bool:
        return _kind(item) == "VEC" and "data.frame" in self._attribute(item, "class")

    def _attribute(self, item: Any, name: str) -> list[Any]:
        found = dict(self._pairs(item.attributes)).get(name)
        return self._vector(found).tolist() if _kind(found) in _VECTORS else []

    def _pairs(self, item: Any) -> Iterator[tuple[str, Any]]:
        while _kind(item) == "LIST":
            if item.tag is not None:
                yield self._text((item.tag.referenced_object or item.tag).value) or "", item.value[0]
            item = item.value[1]

    def _vector(self, item: Any) -> np.ndarray:
        if _kind(item) == "STR":
            return np.array([self._text(cell) for cell in item.value], dtype=object)
        return _floats(item.value) if np.ma.isMaskedArray(item.value) else item.value

    def _text(self, cell: Any) -> str | None:
        if cell.value is None:
            return None
        # R marks text as UTF-8 with bit 3 of its flags, and as Latin-1 with bit 2.
        encoding = "utf-8" if cell.info.gp & 8 else "cp1252" if cell.info.gp & 4 else self.encoding
        try:
            return cell.value.decode(encoding)
        except UnicodeError:
            return cell.value.decode("cp1252", errors="replace")


def _kind(item: Any) -> str | None:
    return None if item is None else item.info.type.name
