"""A guess at the order of text labels. It only arranges a message: the user still states the order."""

from __future__ import annotations

import re

from ordqr_jax._data.labels import fold, fold_name

_SCALES = (
    "none verylow low medium middle moderate high veryhigh",
    "stronglydisagree disagree somewhatdisagree neutral neitheragreenordisagree "
    "somewhatagree agree stronglyagree",
    "verypoor verybad poor bad fair average good verygood excellent",
    "never rarely seldom sometimes often veryoften usually always",
    "none mild moderate severe verysevere",
    "verydissatisfied dissatisfied neutral satisfied verysatisfied",
    "rare mediumrare medium mediumwell well welldone",
    "no maybe yes",
)
_NOTHING = {"none", "never", "zero", "nothing"}
_DAYS = {"sec": 1 / 86400, "min": 1 / 1440, "h": 1 / 24, "d": 1, "w": 7, "mo": 30.4, "y": 365}
_MULTIPLES = {"k": 1e3, "thousand": 1e3, "m": 1e6, "million": 1e6, "billion": 1e9}
_DIGITS = r"(?:\d+(?:[.,]\d+|[ ']\d{3}\b)*|[.,]\d+)"
_TIME = r"sec(?:ond)?|min(?:ute)?|h(?:our|r)?|d(?:ay)?|w(?:ee)?k|mo(?:nth)?|y(?:ea)?r"
# The first number of a label with its sign, and the units that follow it or the range that it starts.
_FIGURE = re.compile(
    rf"(?P<minus>(?<![a-z])-[$€£]?|minus )?(?P<digits>{_DIGITS})(?:/(?P<under>[1-9]\d*))?\+?"
    rf"(?: ?(?:-|to) ?[$€£]?(?P<end>{_DIGITS}))? ?(?:or (?:more|less|fewer) )?"
    rf"(?:(?P<multiple>{'|'.join(_MULTIPLES)})\b|(?P<time>{_TIME})s?\b|times?|x)?"
    rf"(?: ?(?:an? |per |each |/)(?P<per>{_TIME})\b)?"
)
_BELOW = re.compile(r"<|≤|less|under|below|fewer|up to")
_ABOVE = re.compile(r">|≥|more|over|above|\d\+")


def likely_order(labels: list[str]) -> list[str] | None:
    """The labels from lowest to highest, if they are a common scale or each states an amount."""
    for scale in map(str.split, _SCALES):
        if all(fold(label) in scale for label in labels):
            return sorted(labels, key=lambda label: scale.index(fold(label)))
    texts = {label: fold_name(label) for label in labels if fold(label) not in _NOTHING}
    figures = {label: found for label, text in texts.items() if (found := _FIGURE.search(text))}
    if len(figures) < len(texts):
        return None
    keys = {
        label: (
            _amount(figure),
            not _BELOW.search(texts[label]),
            bool(_ABOVE.search(texts[label])),
            bool(figure["end"]),
        )
        for label, figure in figures.items()
    }
    return [*(label for label in labels if label not in keys), *sorted(keys, key=keys.__getitem__)]


def _amount(figure: re.Match[str]) -> float:
    amount = _number(figure["digits"]) / int(figure["under"] or 1)
    # The k of "5-10k" belongs to both ends, but that of "500-1k" to the second alone.
    if not figure["end"] or amount <= _number(figure["end"]):
        amount *= _MULTIPLES.get(figure["multiple"], 1)
    amount *= _days(figure["time"]) / _days(figure["per"])
    return -amount if figure["minus"] else amount


def _days(unit: str | None) -> float:
    return next((days for start, days in _DAYS.items() if unit and unit.startswith(start)), 1)


def _number(digits: str) -> float:
    """A mark before three digits groups thousands, unless the number starts with 0."""
    first, *rest = re.split("[., ']", digits)
    if not rest or (len(rest[-1]) == 3 and first.strip("0")):
        return float(first + "".join(rest))
    return float(f"{first}{''.join(rest[:-1])}.{rest[-1]}")
