"""The options that settle an ambiguous file, and how messages show them."""

from __future__ import annotations

import json
import re
import shlex
from typing import Any, ClassVar, Literal

from pydantic import Field, PositiveInt, field_validator

from ordqr_jax._data.labels import Label, as_label, join_labels, split_labels
from ordqr_jax._settings import Settings

_EVERY_COLUMN = "*"
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class Reading(Settings):
    """How to read a table. Whatever is left out is detected, and rows count from 1 as in a spreadsheet.

    `sheet` is a workbook's sheet or an RData file's table, by name or position. `encoding`, `separator` and
    `decimal` describe a text file. `header_row` holds the column names, and `skip_rows` are left out.
    `missing` lists the codes that mean a missing value, for every column or as `{"age": [98, 99]}`; among
    such names, `"*"` stands for every column.

    >>> Reading(missing=["-9", "y=8"]).missing
    {'*': ('-9',), 'y': ('8',)}
    """

    _table: ClassVar[str] = "reading"

    sheet: str | int | None = Field(default=None, description="a sheet's name, or its position from 1")
    encoding: str | None = Field(default=None, description="an encoding's name, such as cp1252")
    separator: str | None = Field(default=None, description="one character, or 'tab' or 'space'")
    decimal: Literal[".", ","] | None = Field(default=None, description="'.' or ','")
    header_row: int | None = Field(
        default=None, ge=1, le=100_000, description="a row's number, from 1 to 100,000"
    )
    skip_rows: tuple[PositiveInt, ...] | None = Field(default=None, description="row numbers, counted from 1")
    missing: tuple[Label, ...] | dict[str, tuple[Label, ...]] = Field(
        default=(), description="a list of codes for every column, or COLUMN=CODE for each code"
    )

    @field_validator("separator")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        value = value and _SEPARATORS.get(value.lower(), value)
        if value is not None and (len(value) != 1 or value in '"\r\n'):
            raise ValueError("must be one character, 'tab' or 'space'")
        return value

    @field_validator("skip_rows", mode="before")
    @classmethod
    def _rows(cls, value: Any) -> Any:
        return None if value is None else _as_list(value)

    @field_validator("missing", mode="before")
    @classmethod
    def _codes(cls, value: Any) -> Any:
        """Also takes the command line's forms, "-9,99" and "age=98,age=99,income=-1"."""
        if isinstance(value, dict):
            return {column: _as_list(codes) for column, codes in value.items()}
        codes = _as_list(value)
        pairs = [re.fullmatch(r"(.*?[^<>=])=([^=].*)", str(code)) for code in codes]
        if not any(pairs):
            return codes
        by_column: dict[str, list[Label]] = {}
        for code, pair in zip(codes, pairs, strict=True):
            column, own = (pair[1].strip(), pair[2].strip()) if pair else (_EVERY_COLUMN, code)
            by_column.setdefault(column, []).append(own)
        return by_column

    @property
    def _missing_everywhere(self) -> tuple[Label, ...]:
        return self.missing.get(_EVERY_COLUMN, ()) if isinstance(self.missing, dict) else self.missing

    @property
    def _missing_by_column(self) -> dict[str, tuple[Label, ...]]:
        named = self.missing if isinstance(self.missing, dict) else {}
        return {column: codes for column, codes in named.items() if column != _EVERY_COLUMN}


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str):
        return split_labels(value)
    if value is None:
        return []
    items = value if hasattr(value, "__iter__") else [value]
    # None and NaN are missing values already.
    return [as_label(item) for item in items if item is not None and item == item]


def option(name: str, value: Any) -> str:
    """An option as the command line takes it, then as Python and a config do."""
    if isinstance(value, dict):
        typed = join_labels(f"{column}={code}" for column, codes in value.items() for code in codes)
    else:
        typed = join_labels(value) if isinstance(value, list) else str(value)
    # Shells of every platform take double quotes, but expand a few characters inside them.
    quoted = shlex.quote(typed)
    if quoted != typed and not re.search(r'[$`"\\!]', typed):
        quoted = f'"{typed}"'
    setting = f"{name}={json.dumps(value, ensure_ascii=False)}"
    place = (
        f"Reading({setting}), or under [reading]"
        if name in Reading.model_fields
        else f"{setting} in Python or"
    )
    return f"--{name.replace('_', '-')} {quoted} ({place} in a config)"
