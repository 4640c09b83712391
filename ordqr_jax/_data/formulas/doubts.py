"""Parts of a formula that are valid, but do nothing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from ordqr_jax._data.formulas.parsing import parse_formula
from ordqr_jax._data.formulas.tokens import Node, column_name, is_variable, leaves, outline, split, written


def lost_squares(text: str) -> list[str]:
    """A warning for each variable that is crossed with itself, which does not give its square."""
    return [
        f"In {text!r}, {name} is crossed with itself, which adds nothing. For its square, write I({name}**2)."
        for name in dict.fromkeys(_crossed_with_itself(outline(text)))
    ]


def _crossed_with_itself(nodes: list[Node]) -> Iterator[str]:
    for _, term in split(nodes, ["~", "+", "-", "|", "||"]):
        sides = [side for _, side in split(term, ["*", ":", "/"])]
        counts = Counter(name for side in sides for name in set(filter(is_variable, leaves(side))))
        yield from sorted(name for name, count in counts.items() if count > 1)
        for side in sides:
            if side and isinstance(inner := side[0], list):
                yield from _crossed_with_itself(inner)
                # (a + b)**2 is the usual way to ask for interactions, but one term has none.
                added = [part for sign, part in split(inner, ["+", "-"]) if sign != "-"]
                if side[1:2] in (["**"], ["^"]) and len(added) == 1 and "." not in leaves(inner):
                    yield from filter(is_variable, leaves(added[0]))


def idle_removals(text: str, dot: Sequence[str], reserved: Collection[str]) -> list[str]:
    """A warning for each term that is removed without having been there. `reserved` columns never are."""
    parts = split(outline(text), ["+", "-"]) if "-" in text else []
    warnings = []
    for place, (sign, part) in enumerate(parts):
        names = list(filter(is_variable, leaves(part)))
        if sign != "-" or all(column_name(name) in reserved for name in names):
            continue
        others = [node for sign, other in parts[:place] + parts[place + 1 :] for node in (sign, *other)]
        others += ["1"] * (others[-1] == "~")
        if parse_formula(written(others), dot).terms == parse_formula(text, dot).terms:
            warnings.append(
                f"In {text!r}, - {written(part).replace(' : ', ':')} removes nothing, as there is no such "
                "term. Check its spelling, or for a difference write I(a - b)."
            )
    return warnings
