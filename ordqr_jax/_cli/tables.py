"""Flags and `--set` as the nested tables of a config."""

import tomllib
from pathlib import Path
from typing import Any

from ordqr_jax._data import load_config, split_labels
from ordqr_jax._errors import InputError


def labels(text: str | None) -> list[str] | None:
    return None if text is None else list(split_labels(text))


def split_outside_brackets(text: str, mark: str) -> list[str]:
    """A parameter's name may hold the mark, as `rho[a,b]` and `I(x == 1)` do."""
    found, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == mark and depth <= 0:
            found.append("")
        else:
            found[-1] += character
    return found


def names(text: str | None) -> list[str] | None:
    return (
        None if text is None else [name.strip() for name in split_outside_brackets(text, ",") if name.strip()]
    )


def nested(flags: dict[str, Any]) -> dict[str, Any]:
    """The table that dotted keys describe, without those that are None."""
    table: dict[str, Any] = {}
    for key, value in flags.items():
        if value is not None:
            _assign(table, key, value)
    return table


def from_file(path: Path, settings: list[str] | None) -> dict[str, Any]:
    return with_settings(load_config(path), settings)


def with_settings(table: dict[str, Any], settings: list[str] | None) -> dict[str, Any]:
    for setting in settings or []:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting!r} needs a key and a value, as in --set sampler.draws=5000.")
        _assign(table, key.strip(), _value(text.strip()))
    return table


def _value(text: str) -> Any:
    """A TOML value, a list of them without its brackets, or else plain text."""
    for form in (text, f"[{text}]") if text else ():
        try:
            return tomllib.loads(f"value = {form}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return text


def _assign(table: Any, key: str, value: Any) -> None:
    *path, last = key.split(".")
    for part in path:
        if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
            table = table[int(part)]
        elif isinstance(table, dict):
            table = table.setdefault(part, {})
    if not isinstance(table, dict):
        raise InputError(
            f"{key!r} cannot be set, because {'.'.join(path)!r} is not a table. "
            "Name an entry of a list by its number, from 0, as in effects.0.name."
        )
    table[last] = value
