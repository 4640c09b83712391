"""TOML files, however an editor saved them."""

from __future__ import annotations

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ordqr_jax._data.files.decoding import MIXED, decode, read_bytes
from ordqr_jax._errors import InputError

_QUOTED_OR_SPACE = re.compile(r"""("(?:\\.|[^"\\])*"|'[^']*')|[\xa0\u2000-\u200b\u202f\u3000]""")


def load_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file."""
    file = Path(path).expanduser()
    text, guess = decode(read_bytes(file), file.name)
    if guess not in (None, "cp1252", MIXED):
        raise InputError(f"{file.name} is not UTF-8, and its encoding is uncertain. Save it as UTF-8.")
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a\0"))
    # Text pasted from a web page has no-break spaces, which TOML allows only inside quotes.
    lines = [_QUOTED_OR_SPACE.sub(lambda found: found[1] or " ", line) for line in lines]
    try:
        return tomllib.loads("\n".join(lines))
    except RecursionError:
        raise InputError(f"{file.name} nests its lists or tables too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = lines[int(place[1]) - 1].strip() if place else ""
        shown = f" The line is: {line[:200]}" if line else ""
        raise InputError(f"{file.name} is not valid TOML: {error}.{_remedy(line)}{shown}") from None


def _remedy(line: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return " Use straight quotes, not curly ones."
    if line.startswith("```"):
        return " Remove the code fence."
    if "\\" in line:
        return " Write a path with forward slashes, or in single quotes."
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return " Write true and false in lower case."
    if re.search(r"=\s*-?(\d+,|\.)\d", line):
        return " Write a number as 0.5, and a list in [brackets]."
    if re.search(r"=\s*[^\W\d]", line):
        return " Put text in quotes."
    return ""
