"""Formulas as users of R, patsy and Stata type them, rewritten in this package's spelling.

A fit keeps the rewritten text. So a saved fit is never rewritten again, and opens as it was fitted.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from itertools import pairwise

from ordqr_jax._data.formulas.spelling import ADVICE, python_operators, respell
from ordqr_jax._data.formulas.tokens import column_name, is_variable, outline, quoted, split, tokens
from ordqr_jax._data.labels import tidy
from ordqr_jax._errors import InputError

# R's ordered models need the outcome as a factor, which it is here anyway.
_FACTOR_OUTCOME = re.compile(
    r"^(?:C|(?:as[._])?(?:factor|ordered))\( ?([\w.]+|`[^`]*`) ?(?:, ?ordered ?= ?(?:T|TRUE|True) ?)?\) ?~"
)
_STATA_NAME = re.compile(r"(i|c|i?b(\d+))\.(\w+)")


def translate(text: str) -> str:
    """What can be rewritten without the table: functions, constants and Stata's # and ##."""
    text = re.sub(r"\b(?:base|stats|splines)::(?=[\w.]+\()", "", tidy(text))
    text = _FACTOR_OUTCOME.sub(r"\1 ~", text)
    found = [_call(token) if _is_call(token) else token for token in tokens(text)]
    return _stata_products("".join(found)) if "#" in found else "".join(found)


def _is_call(token: str) -> bool:
    return token[0] not in "`'\"" and len(token) > 1 and token[-1] in ")}"


def _call(token: str) -> str:
    """A term is named by Python's rules, which would drop the parentheses of (x - 1)^2. Then ^ becomes **."""

    def meaning(text: str) -> str:
        return ast.dump(ast.parse(python_operators(text)))

    token = respell(token)
    plain = re.sub("`[^`]*`", "_", token)
    # Python cannot parse names that start with its own words, so these never reach an `Expression`.
    for name in re.findall(r"\b((?:as|is)\.\w+)\(", plain):
        if name in ADVICE:
            raise InputError(f"{name!r} is not allowed in {token!r}. {ADVICE[name]}")
    try:
        if not re.search("[&|^]", plain) or meaning(plain) == meaning(ast.unparse(ast.parse(plain))):
            return token
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass
    return python_operators(token)


def _stata_products(text: str) -> str:
    text = re.sub(r"\bc\.(\w+) ?## ?c\.\1\b(?! ?#)", r"(c.\1 + I(\1**2))", text)
    text = re.sub(r"\bc\.(\w+) ?# ?c\.\1\b", r"I(\1**2)", text)
    found = tokens(re.sub(" ?(##?) ?", r"\1", text))
    for place in (place for place, token in enumerate(found) if token == "#"):
        # Stata takes a bare name in a product for a factor, which is seldom what it is here.
        neighbours = found[max(place - 1, 0) : place + 2]
        if any(column_name(token) and not _STATA_NAME.fullmatch(token) for token in neighbours):
            raise InputError(
                f"Cannot read the # in {text!r}. "
                "Write a*b for Stata's a##b, a:b for a#b, and C(a) for a factor."
            )
    marked = "".join("\0" if token == "#" else token for token in found)
    return marked.replace("\0\0", "*").replace("\0", ":")


def stata_column(name: str) -> str:
    """The column that a name such as i.educ would mean in Stata."""
    return found[3] if (found := _STATA_NAME.fullmatch(name)) else name


def without_stata_prefixes(text: str, has: Callable[[str], bool]) -> str:
    """i.educ as C(educ), unless the table `has` a column of that very name."""

    def ours(token: str) -> str:
        if not (found := _STATA_NAME.fullmatch(token)) or has(token):
            return token
        prefix, base, name = found.groups()
        return name if prefix == "c" else f"C({name}, contr.treatment({int(base)}))" if base else f"C({name})"

    return "".join(map(ours, tokens(text)))


def with_own_names(text: str, find: Callable[[str], str]) -> str:
    """The table's own spelling of each name, where terms are removed or come from a dot and so must match."""
    found = tokens(text)
    signs = [token for token in found if token != " "]
    removes = any(a == "-" and (b == "(" or is_variable(b)) for a, b in pairwise(signs))
    if not removes and "." not in found:
        return text
    for place in range(found.index("~") if "~" in found else 0, len(found)):
        if (name := column_name(found[place])) and (own := find(name)) != name:
            found[place] = quoted(own)
    return "".join(found)


def with_centred_splines(text: str) -> str:
    """The columns of cr() add up to one, so beside an intercept they must be centred."""
    alone = {
        token
        for _, term in split(outline(text), ["~", "+", "-"])
        for _, part in split(term, ["*"])
        for token in part
        if len(part) == 1
        and isinstance(token, str)
        and token.startswith("cr(")
        and "constraints" not in token
    }
    return "".join(f"{t[:-1]}, constraints='center')" if t in alone else t for t in tokens(text))
