"""The options that settle an ambiguous file, and how messages show them."""

from __future__ import annotations

import json
import re
import shlex
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, field_validator

from ordqr_jax._data.labels import Label, as_label, join_labels, split_labels

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class Reading(BaseModel):
    """How to read a table. Whatever is left out is detected."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    sheet: str | int | None = Field(
        None, description="A workbook's sheet or an RData file's table: its name, or its position from 1."
    )
    encoding: str | None = Field(None, description="A text file's encoding, such as cp1252.")
    separator: str | None = Field(None, description="The character between fields, or 'tab' or 'space'.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    header_row: PositiveInt | None = Field(None, description="The row of column names, counted from 1.")
    skip_rows: tuple[PositiveInt, ...] | None = Field(
        None, description="Rows of the file to leave out, counted from 1."
    )
    missing: tuple[Label, ...] | dict[str, tuple[Label, ...]] = Field(
        (), description="Codes that mean a missing value: a list for every column, or lists by column."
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
        pairs = [re.fullmatch(r"(.*[^<>=])=([^=]+)", str(code)) for code in codes]
        if not any(pairs):
            return codes
        if not all(pairs):
            raise ValueError("give every code as COLUMN=CODE, or none of them")
        by_column: dict[str, list[str]] = {}
        for pair in filter(None, pairs):
            by_column.setdefault(pair[1].strip(), []).append(pair[2].strip())
        return by_column


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str):
        return split_labels(value)
    if value is None:
        return []
    return [as_label(item) for item in (value if hasattr(value, "__iter__") else [value])]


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
