"""A file's bytes, and the encoding in which they are text."""

from __future__ import annotations

import codecs
import importlib
import zipfile
import zlib
from pathlib import Path

from ordqr_jax._data import limits
from ordqr_jax._data.options import option
from ordqr_jax._errors import InputError, suggestion

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Which of the first four bytes are zero, when wide text without a mark starts in ASCII.
_ZEROS = {
    (0, 1, 1, 1): "utf-32-le",
    (1, 1, 1, 0): "utf-32-be",
    (0, 1, 0, 1): "utf-16-le",
    (1, 0, 1, 0): "utf-16-be",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is compressed."""
    suffix = path.suffix.lower()
    try:
        limits.check_file(path.name, path.stat().st_size)
        if suffix == ".zip":
            return _unzip(path)
        if suffix not in _COMPRESSORS:
            return path.read_bytes()
        with importlib.import_module(_COMPRESSORS[suffix]).open(path) as stream:
            content = bytearray()
            while block := stream.read(2**24):
                content += block
                limits.check_file(path.name, len(content))
            return bytes(content)
    except FileNotFoundError:
        nearby = sorted(file.name for file in path.parent.glob("*") if file.is_file())
        hint = suggestion(path.name, nearby) if nearby else ""
        hint = hint if hint.startswith("Did") else "Check the path."
        raise InputError(f"There is no file {path}. {hint}") from None
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _unzip(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(f"{path.name} holds {len(members)} files. Unpack it and name the table.")
        limits.check_file(path.name, members[0].file_size)
        return archive.read(members[0])


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed."""
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _ZEROS.get(tuple(int(byte == 0) for byte in content[:4]))  # type: ignore[arg-type]
    try:
        return content.decode(known or "utf-8").lstrip("\ufeff"), None
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try {option('encoding', 'cp1252')}.") from None
    except UnicodeError as error:
        if known:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"Line {line} of {name} is not valid {known}. Save the file as UTF-8, or name its encoding."
            ) from None
    guess = _guess_code_page(content)
    return content.decode(guess, errors="replace"), guess


def _guess_code_page(content: bytes) -> str:
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(lines))[:2000])
    if _looks_western(sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _looks_western(sample: bytes) -> bool:
    """Detectors misjudge a few accents among digits, and that is by far the commonest case."""
    import re

    text = sample.decode("cp1252", errors="replace")
    # Other scripts show as runs of accents, and other Latin code pages as signs inside words.
    return not re.search(
        r"\ufffd|[^\x00-\x7f]{3}|[a-z][\u0160\u017d\u0152\u0178\u2020-\u2022\u0192\u02c6\u2030\xa1-\xa9\xb3\xb9\xbc-\xbf][a-z]",
        text,
    )
