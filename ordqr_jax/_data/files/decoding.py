"""A file's bytes, and the encoding in which they are text."""

from __future__ import annotations

import codecs
import importlib
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

from ordqr_jax._data import limits
from ordqr_jax._data.labels import fold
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
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]
MIXED = "UTF-8 with some bytes in cp1252"
# Read as cp1252, other scripts show as runs of accents, and other Latin code pages as signs inside words.
_NOT_WESTERN = re.compile(
    r"\ufffd|[^\x00-\x7f]{3}|[a-z][\u0160\u017d\u0152\u0178\u2020-\u2022\u0192\u02c6\xa1-\xa9\xb3\xb9][a-z]"
)
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is compressed."""
    suffix = path.suffix.lower()
    try:
        path = _as_stored(path)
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
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _as_stored(path: Path) -> Path:
    """A name that has been through macOS may hold its accents as separate characters, and looks the same."""
    spellings = (Path(unicodedata.normalize(form, str(path))) for form in ("NFC", "NFD"))
    return next((each for each in (path, *spellings) if each.exists()), path)


def _unzip(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(f"{path.name} holds {len(members)} files. Unpack it and name the table.")
        limits.check_file(path.name, members[0].file_size)
        return archive.read(members[0])


def decode(
    content: bytes, name: str, encoding: str | None = None, wanted: Sequence[str] = ()
) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed. It is expected to hold the `wanted` words."""
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _ZEROS.get("".join("x" if byte else "0" for byte in content[:4]))
    try:
        return content.decode(known or "utf-8").lstrip("\ufeff"), None
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try {option('encoding', 'cp1252')}.") from None
    except UnicodeError as error:
        if known and marked != "utf-8-sig":
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"Line {line} of {name} is not valid {known}. Save the file as UTF-8, or name its encoding."
            ) from None
    text = content.decode("utf-8-sig", errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    # Text in a code page is hardly ever valid UTF-8, so much valid text means that two files were joined.
    if marked or 2 * len(stray.findall(text)) <= len(text) - len(text.encode("ascii", errors="ignore")):
        return stray.sub(lambda byte: bytes([ord(byte[0]) % 256]).decode("cp1252", "replace"), text), MIXED
    guess = _guess_code_page(content, [fold(word) for word in wanted if not word.isascii()])
    return content.decode(guess, errors="replace"), guess


def _guess_code_page(content: bytes, wanted: list[str]) -> str:
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(lines))[:2000])
    found = dict.fromkeys(_CODE_PAGES, 0)
    for page in _CODE_PAGES if wanted else ():
        text = fold(sample[: 2**16].decode(page, errors="replace"))
        found[page] = sum(word in text for word in wanted)
    fitting = [page for page, count in found.items() if count == max(found.values())]
    # Detectors misjudge a few accents among digits, and that is by far the commonest case.
    if fitting[0] == "cp1252" and not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=fitting).best()
    return best.encoding if best else fitting[0]
