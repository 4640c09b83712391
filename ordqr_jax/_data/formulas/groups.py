"""lme4's group terms, such as (1 + t | id), taken out of a formula."""

from __future__ import annotations

from typing import NamedTuple

from ordqr_jax._data.formulas.tokens import Node, column_name, leaves, outline, split, written
from ordqr_jax._errors import InputError

_BARS = ("|", "||")


class WrittenGroup(NamedTuple):
    ids: tuple[str, ...]
    effects: str
    correlated: bool


def has_groups(text: str) -> bool:
    return "|" in text and any(token in _BARS for token in leaves(outline(text)))


def split_groups(text: str) -> tuple[str, list[WrittenGroup]]:
    """The formula without its group terms, and those terms. `a/b` gives one for a, and one for a:b."""
    if not has_groups(text):
        return text, []
    (_, left), *right = split(outline(text), ["~"])
    parts: list[tuple[str, list[Node]]] = split(right[0][1], ["+", "-"]) if len(right) == 1 else [("", ["|"])]
    rest: list[Node] = []
    groups = []
    for sign, part in parts:
        if not any(token in _BARS for token in leaves(part)):
            rest += [sign, *part] if sign else part
            continue
        sides = split(part[0], _BARS) if len(part) == 1 and isinstance(part[0], list) else []
        if sign == "-" or len(sides) != 2 or not sides[0][1] or has_groups(written(sides[0][1])):
            raise InputError(
                f"Cannot read the formula {text!r}. Add each group term in parentheses of its own, "
                "as in y ~ x + (1 | id) or y ~ t + (1 + t | id)."
            )
        (_, effects), (bar, factors) = sides
        groups += [WrittenGroup(ids, written(effects), bar == "|") for ids in _nested_ids(factors)]
    rest = rest[1:] if rest[:1] == ["+"] else rest
    return f"{written(left)} ~ {written(rest) or 1}", groups


def _nested_ids(factors: list[Node]) -> list[tuple[str, ...]]:
    nested: list[tuple[str, ...]] = [()]
    for _, level in split(factors, ["/"]):
        names = [_id_name(part) for _, part in split(level, [":"])]
        if not all(names):
            raise InputError(
                f"After the | of a group term comes a column of ids, not {written(factors)!r}. Write "
                "(1 | school/class) for nested groups, and (1 | id) + (1 | item) for crossed ones."
            )
        nested.append(tuple(dict.fromkeys([*nested[-1], *filter(None, names)])))
    return nested[1:]


def _id_name(part: list[Node]) -> str | None:
    """Ids are labels anyway, so C(id) means id."""
    if len(part) != 1 or not isinstance(part[0], str):
        return None
    return column_name(part[0][2:-1].strip() if part[0].startswith("C(") else part[0])
