"""Levels that probably mean "no answer", and so have no place on a scale."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ordqr_jax._data.labels import Label, as_label, fold_name, label_key
from ordqr_jax._data.options import option

# Matched against each part of a label, in lower case and without accents, spaces or signs.
_NON_ANSWER = re.compile(
    r"d[kn]k?(na|ref|rf)?|na|nr|iap|nap|niu|inap|unknown|unsure|undecided|notsure|dontcare"
    r"|i?(dont|donot|doesnt|doesnot)(know|remember|recall|apply|wish|wantto(say|answer)).*"
    r"|i?(cant|cannot|couldnt)(choose|say|tell|remember|decide).*|i?(would|d)?(prefer|rather)(s|red)?not.*"
    r"|(respondent)?(refus|declin)(ed|al|es?)(to.*|answer)?|skip(ped)?(on.*|by.*)?|(valid|legitimate)skip"
    r"|(have)?no(opinion|answer|response|reply|data|comment|idea|post.*)(given)?|(item|unit)?nonresponse"
    r"|not(applicable|asked|answered|ascertain|available|stated|reported|specified|known|inuniverse|codable).*"
    r"|inapplicable.*|(system|user)?missing(value|data)?|blank|omitted|unanswered|hardtosay|difficulttosay"
    r"|weissnicht.*|keine(angabe|antwort|meinung)|ka|verweigert|trifftnichtzu|nesai[st]pas|nsp|sans(reponse|opinion)"
    r"|no(sabe|contesta|responde|aplica)|nsnc|nao(sabe|respondeu)|non(so|sa|risponde)|weetniet|geen(antwoord|mening)"
)
_PARTS = re.compile(r"[/,;:()\[\]|]|\. | - | or ")
# 8, 9, 77, 97, 998 and the like.
_RESERVED_CODE = re.compile(r"[6-9]|9+\d|([5-8])\1+|8+[6-9]")


def is_non_answer(label: Any) -> bool:
    """Whether the label is one such as "Don't know", "-9. Refused" or "DK/NA"."""
    text = unicodedata.normalize("NFKD", fold_name(str(label)))
    letters = (re.sub("[^a-z]", "", part) for part in (text, *_PARTS.split(text)))
    return any(map(_NON_ANSWER.fullmatch, letters))


def far_codes(codes: Sequence[Any]) -> list[Any]:
    """Negative codes, and those such as 8, 9 and 99, that a gap sets apart from the rest of a scale."""
    values = sorted({key for code in codes if not isinstance(key := label_key(code), str)})
    low = [value for value in values if value < 0]
    rest = values[len(low) :]
    high: list[Any] = []
    for start in range(len(rest) - 1, 1, -1):
        if not _RESERVED_CODE.fullmatch(str(rest[start])):
            break
        if rest[start] - rest[start - 1] > np.diff(rest[:start]).max() and rest[-1] > 6:
            high = rest[start:]
    scale = rest[: len(rest) - len(high)]
    if not low or len(scale) < 2:
        return high
    step = np.diff(scale).max()
    # A scale such as -2, -1, 1, 2 has a gap too, but it is symmetric.
    if scale[0] - low[-1] > step and low != [-value for value in reversed(scale)]:
        return [*low, *high]
    gaps = np.flatnonzero(np.diff(low) > step)
    below = low[: gaps[-1] + 1] if len(gaps) else []
    return [*(code for code in below if _RESERVED_CODE.fullmatch(str(-code))), *high]


def non_answer_warning(name: str, suspects: Mapping[Any, Label], role: str) -> str:
    """The warning for these codes and labels, with the option that drops them from this column alone."""
    codes = [as_label(code) for code in suspects]
    shown = ", ".join(
        repr(code) if code == label else f"{label!r} (code {code})"
        for code, label in zip(codes, suspects.values(), strict=True)
    )
    return (
        f"{name!r} has {shown} {role}. If that means a missing value, use {option('missing', {name: codes})}."
    )
