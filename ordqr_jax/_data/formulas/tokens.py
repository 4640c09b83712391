"""A formula's outline: its operators and parentheses, with each name or call as one token."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import TypeAlias

from ordqr_jax._errors import InputError

# A token, or what stands inside a pair of parentheses.
Node: TypeAlias = "str | list[Node]"

QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
_PIECE = re.compile(rf"{QUOTED}|[\w.]+|\*\*|\|\||.", re.DOTALL)
_NAME = re.compile(r"([^\W\d][\w.]*)|`([^`]+)`")
_MAX_DEPTH = 50


def tokens(text: str) -> list[str]:
    """The tokens, spaces among them, so that joining them gives the text again."""
    found: list[str] = []
    depth = 0
    for piece in _PIECE.findall(text):
        if depth or (piece in ("(", "[") and found and re.match(r"[^\W\d]", found[-1])):
            found[-1] += piece
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        else:
            found.append(piece)
            depth = int(piece == "{")
    return found


def outline(text: str) -> list[Node]:
    """The tokens without spaces, with a list for each pair of parentheses."""
    stack: list[list[Node]] = [[]]
    for token in tokens(text):
        if token in ("(", "["):
            stack.append([])
        elif token in (")", "]") and len(stack) > 1:
            stack[-2].append(stack.pop())
        elif token != " ":
            stack[-1].append(token)
        if len(stack) > _MAX_DEPTH:
            break
    if len(stack) > 1:
        raise InputError(f"Cannot read the formula {text[:200]!r}: check that its parentheses close.")
    return stack[0]


def written(nodes: list[Node]) -> str:
    """The inverse of `outline`, up to spaces."""
    return " ".join(node if isinstance(node, str) else f"({written(node)})" for node in nodes)


def split(nodes: list[Node], operators: Collection[str]) -> list[tuple[str, list[Node]]]:
    """The parts between these operators, each with the operator before it ("" for the first)."""
    parts: list[tuple[str, list[Node]]] = [("", [])]
    for node in nodes:
        if isinstance(node, str) and node in operators:
            parts.append((node, []))
        else:
            parts[-1][1].append(node)
    return parts


def leaves(nodes: list[Node]) -> Iterator[str]:
    for node in nodes:
        yield from [node] if isinstance(node, str) else leaves(node)


def is_variable(node: Node) -> bool:
    """Whether the token is a name or an expression, and no operator or number."""
    return isinstance(node, str) and bool(re.match(r"[^\W\d]|[`{]", node))


def column_name(node: Node) -> str | None:
    """The column, if the token does no more than name one."""
    found = _NAME.fullmatch(node) if isinstance(node, str) else None
    return found and (found[1] or found[2])


def quoted(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if name.isidentifier() else f"`{name}`"
