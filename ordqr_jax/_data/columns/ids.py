"""Columns that name groups, strata or clusters. Their values are taken as the table wrote them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data.columns.cells import categorical, factorize
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.labels import Label, LabelIndex, as_label, label_key, listing, names_of
from ordqr_jax._data.numerals import MISSING_WORDS
from ordqr_jax._data.options import option

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def read_ids(columns: Columns, name: str) -> pd.Series:
    """The ids as a categorical. In text, 007, 7 and 7.0 are three ids."""
    raw = columns.raw(name)
    codes, values = factorize(raw)
    labels: list[Any] = values.tolist() if values.dtype.kind in "iu" else [*map(as_label, values.tolist())]
    absent = set(MISSING_WORDS).intersection(labels)
    if missing := columns.missing_codes(name):
        coded = {label for label in labels if label_key(label) in missing}
        absent |= coded
        if coded and not columns.own_missing_codes(name):
            columns.warnings.append(
                f"The missing-value codes apply to the ids in {name!r} too, so {listing(coded)} is taken as "
                f"missing. If that is a real id, give codes by column, as in {option('missing', {'y': [9]})}."
            )
    labels = [None if label in absent else label for label in labels]
    if any(isinstance(label, str) for label in labels):
        whole = all(_WHOLE_NUMBER.fullmatch(str(label)) for label in labels if label is not None)
        labels = [label if label is None else int(label) if whole else str(label) for label in labels]
    order = sorted(set(labels) - {None})
    ids = categorical(codes, labels, order, raw)
    if value_labels := columns.labels(name):
        names = names_of(order, value_labels)
        columns.codes[name] = dict(zip(order, names, strict=True))
        return ids.cat.rename_categories(names)
    return ids


def lookalikes(ids: pd.Series) -> list[str]:
    """A warning if ids differ only in how they are written."""
    seen: dict[Label, Label] = {}
    for label in ids.cat.categories.tolist() if ids.cat.categories.dtype.kind not in "iuf" else ():
        if (first := seen.setdefault(label_key(label), label)) != label:
            return [
                f"{ids.name!r} has the ids {first!r} and {label!r}, which are kept apart. "
                "If they are one group, write them in the same way."
            ]
    return []


def find_ids(ids: pd.Series, known: pd.Index, codes: Mapping[Any, Label], loosely: bool) -> np.ndarray:
    """Each row's position among the `known` ids, or -1. Text must match exactly, unless `loosely`."""
    exact = {str(as_label(label)): place for place, label in enumerate(known.tolist())}
    labels = ids.cat.categories.tolist()
    places = [exact.get(str(label), -1) for label in labels]
    if -1 in places:
        # A frame holds the number 7 where the fit's file had 007, or a code where the fit has its label.
        index = LabelIndex(known.tolist(), codes)
        places = [
            index.find(label) if place < 0 and (loosely or codes or not isinstance(label, str)) else place
            for label, place in zip(labels, places, strict=True)
        ]
    return np.array([*places, -1])[ids.cat.codes]
