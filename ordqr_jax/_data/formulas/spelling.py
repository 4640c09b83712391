"""R's and patsy's spellings inside an expression."""

from __future__ import annotations

import re

from ordqr_jax._data.formulas.tokens import QUOTED

_FUNCTIONS = {
    "factor": "C",
    "as.factor": "C",
    "as_factor": "C",
    "as.numeric": "I",
    "ifelse": "where",
    "pmin": "minimum",
    "pmax": "maximum",
    "ceiling": "ceil",
    "ln": "log",
}
_NAME = r"(?:[\w.]+|`[^`]*`)"
# Each pattern with what replaces it. They are tried in turn, outside quotes.
_RULES = [
    *((rf"(?<![\w.]){re.escape(theirs)}\(", f"{ours}(") for theirs, ours in _FUNCTIONS.items()),
    (r"\bTRUE\b", "True"),
    (r"\bFALSE\b", "False"),
    (r"\b((?:center|scale|raw) ?= ?)T\b", r"\1True"),
    (r"\b((?:center|scale|raw) ?= ?)F\b", r"\1False"),
    (r" ?%in% ?", " in "),
    (r"!(?!=)", " not "),
    (rf"(?<![\w.])c\(((?:{QUOTED}|[^()'\"`])*+)\)", r"[\1]"),
    (rf"\b(C\({_NAME}, ?)(?:Sum|sum|['\"]contr\.sum['\"])(?=[,()])", r"\1contr.sum"),
    (rf"\b(C\({_NAME}, ?)(?:Helmert|helmert)(?=[,()])", r"\1contr.helmert"),
    (rf"\b(C\({_NAME}, ?)(?:Treatment|treatment)(?=[,)])", r"\1contr.treatment"),
    (rf"\b(C\({_NAME}, ?)Poly(?=[,()])", r"\1contr.poly"),
    (rf"\b(C\({_NAME}, ?)Diff(?=[,()])", r"\1contr.diff"),
    (
        rf"\brelevel\((?:C\(({_NAME})\)|({_NAME})), ?(?:ref ?= ?)?(\"[^\"]*\"|'[^']*')\)",
        r"C(\1\2, contr.treatment(\3))",
    ),
]
# The second argument of R's factor() is its levels, whereas that of C() is a contrast.
_RULES.insert(0, (rf"(?<![\w.])(factor\({_NAME}, ?)(?=c\()", r"\1levels="))
_OPERATORS = {"&": " and ", "|": " or ", "^": "**"}

# What to write for functions that have no single meaning here.
ADVICE = {
    **dict.fromkeys(["ns", "s", "rcs"], "For a natural spline, write cr(x, df=3)."),
    **dict.fromkeys(
        ["ordered", "as.ordered"], "Write C(k), or C(k, contr.poly) for R's polynomial contrasts."
    ),
    "relevel": 'To choose the baseline, write C(k, contr.treatment("label")).',
    "interaction": "Write C(a):C(b).",
    "cut": "Write a condition for each range, as in I(30 <= age < 50).",
    "as.integer": "Write I(x), or floor(x).",
    "offset": "There are no offsets. Use the column as a covariate.",
    "is.na": "Rows with a missing value are dropped, so there is no need for it.",
}


def respell(text: str) -> str:
    """The expression with this package's names for R's and patsy's functions and constants."""
    for pattern, ours in _RULES:
        if re.search(pattern, text):
            text = _outside_quotes(pattern, ours, text)
    return text


def _outside_quotes(pattern: str, ours: str, text: str) -> str:
    def replaced(found: re.Match[str]) -> str:
        return found["quoted"] or found.expand(ours)

    return re.sub(f"{pattern}|(?P<quoted>{QUOTED})", replaced, text)


def python_operators(text: str) -> str:
    """&, | and ^ as users of R and pandas mean them, and as loosely or tightly bound."""
    return re.sub(rf"({QUOTED})|&&?|\|\|?|\^", lambda found: found[1] or _OPERATORS[found[0][0]], text)
