"""The readers' uses of other libraries' private names. Each has a way to go on if the name is gone."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

_DECOMPRESS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZ": bz2.decompress,
    b"\xfd7": lzma.decompress,
}
# Kinds of object in R's serialization that rdata cannot step over.
_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 248, 250, 252
_HAS_ATTRIBUTES = 1 << 9


def stata_label_sets(reader: Any, columns: Sequence[str]) -> dict[str, str]:
    """The name of each column's set of value labels. Failing pandas' list, it is usually the column's own."""
    return dict(zip(columns, getattr(reader, "_lbllist", columns), strict=True))


def parse_r(content: bytes, compact: Mapping[bytes, Any]) -> Any:
    """rdata's tree of an R file, with NULL for raw bytes and the like. `compact` expands ALTREP vectors."""
    import rdata

    content = _DECOMPRESS.get(content[:2], bytes)(content)
    start = re.match(rb"(RDX[23]\n)?X\n", content)
    # rdata goes one call deeper for each object of a workspace.
    depth = sys.getrecursionlimit()
    sys.setrecursionlimit(max(depth, 20_000))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return rdata.parser.parse_data(content, altrep_constructor_dict=compact)
            except (NotImplementedError, ValueError):
                if not start or (parser := _lenient_parser()) is None:
                    raise
                body = memoryview(content)[start.end() :]
                return parser(body, expand_altrep=True, altrep_constructor_dict=compact).parse_all()
    finally:
        sys.setrecursionlimit(depth)


def _lenient_parser() -> Any:
    from rdata.parser import RObject, RObjectInfo, RObjectType

    try:
        from rdata.parser._xdr import ParserXDR
    except ImportError:
        return None

    class Parser(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> Any:
            references = [] if reference_list is None else reference_list
            place = self.file.tell()
            # Inside byte code, a list's kind has been read already and has no flags after it.
            flags = 0 if info_int in (2, 6, 21, 239, 240, 243, 244) else self.parse_int()
            kind = flags & 255
            if kind not in (_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
                self.file.seek(place)
                return super().parse_R_object(references, bytecode_rep_list, info_int)
            nothing = RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)
            if kind == _RAW:
                self.parse_string(self.parse_int())
            if kind == _PACKAGE:
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(references)
            if kind in (_WEAK_REFERENCE, _PACKAGE):
                references.append(nothing)
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references)
            return nothing

    return Parser
