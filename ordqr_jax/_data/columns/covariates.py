"""The columns that a design keeps: the formulas' covariates, and spare ones for subsamples."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.columns.cells import categorical, check_no_stray_words, without_unused
from ordqr_jax._data.columns.non_answers import far_codes, is_non_answer, non_answer_warning
from ordqr_jax._data.columns.values import Columns
from ordqr_jax._data.labels import as_label, fold, listing
from ordqr_jax._errors import InputError

_MANY_LEVELS = 60
_MAX_SPARE_LEVELS = 250
# In genotypes such as AA, Aa and aa, case is the meaning.
_GENOTYPE = re.compile(r"(([a-z])/?\2)+|.")


def read_covariate(
    columns: Columns, name: str, levels: Collection[str], *, alone: bool, as_numbers: bool
) -> pd.Series:
    """A covariate as floats or a factor. Formulas may use it `alone` as a term, or in arithmetic."""
    column = columns.covariate(name, levels, as_numbers)
    if column.dtype != float and (factor := without_unused(column.array)) is not column.array:
        column = pd.Series(factor, column.index, name=name)
    _remark_on_labels(column, columns)
    written = name if name.isidentifier() else f"`{name}`"
    remedy = f"If it is a factor, write C({written}) in the formula."
    if column.dtype == float:
        # Other software would make a factor of this, and whole numbers may well be meant as one.
        if alone and columns.source.typed and columns.is_text(name):
            values = column.unique()
            if len(values) > 2 and (values == np.floor(values)).all():
                columns.warnings.append(f"{name!r} holds numbers as text, and is used as numbers. {remedy}")
        return column
    labels = column.array.categories.tolist()
    if not columns.is_text(name) or name in columns.codes:
        return column
    if alone or as_numbers:
        check_no_stray_words(column, remedy, columns.source.reading.decimal)
        like_numbers = len(labels) > 12 and all(re.search(r"\d", label) for label in labels[:100])
        if like_numbers or len(labels) > _MANY_LEVELS:
            columns.warnings.append(
                f"{name!r} is text ({listing(labels, 3)}), so it is a factor. "
                f"If that is meant, write C({written})."
            )
    return _merge_spellings(column, columns) if len(labels) <= 10 * limits.MAX_FACTOR_LEVELS else column


def _remark_on_labels(column: pd.Series, columns: Columns) -> None:
    """Say how value labels are used, and warn of those that look like non-answers."""
    name, labels = str(column.name), columns.labels(str(column.name))
    if column.dtype != float:
        seen = column.array.categories.tolist()
        # In plain text, DK and NA may well be Denmark and North America.
        words = [label for label in seen[: limits.MAX_FACTOR_LEVELS] if len(str(label)) > 3]
        used = columns.codes.get(name) or {label: label for label in words}
        if name in columns.codes and column.array.ordered:
            columns.notes.append(
                f"{name!r} has value labels, so it is a factor; I({name}) would use its codes."
            )
        codes, role = list(used), "among its levels"
    elif labels:
        codes, role = np.unique(column).tolist(), "among its numbers"
        used = {as_label(code): labels[code] for code in codes if code in labels}
        shown = ", ".join(f"{code} = {text!r}" for code, text in list(used.items())[:12])
        columns.notes += [f"{name!r} is used as numbers, its labelled codes among them: {shown}."] * bool(
            used
        )
    else:
        return
    # A high code is as likely to mean "Other" or "90 and over", but a negative one is not.
    negative = [code for code in far_codes(codes) if code < 0] if labels else []
    if suspects := {code: text for code, text in used.items() if is_non_answer(text) or code in negative}:
        columns.warnings.append(non_answer_warning(name, suspects, role))


def read_spare(columns: Columns, taken: Collection[str]) -> dict[str, pd.Series]:
    """Other columns that can define a subsample: numbers and factors, but no IDs or free text."""
    rows, source = len(columns.index), columns.source
    # What is said about columns that the model does not use would only distract.
    quiet = columns.quietly()
    skip = {*taken, *map(source.find, taken)}
    room = min(limits.MAX_SPARE_COLUMNS, limits.MAX_SPARE_CELLS // rows)
    most_levels = min(_MAX_SPARE_LEVELS, max(2, len(source.frame) // 2))
    spare = {}
    for name in [name for name in source.unique_names if name not in skip][:room]:
        try:
            column = quiet.covariate(name)
        except InputError:
            continue
        if column.dtype == float:
            if not _is_like_an_id(column.to_numpy()):
                spare[name] = column
        elif 0 < len(column.array.categories) <= most_levels:
            plain_text = columns.is_text(name) and name not in columns.codes
            spare[name] = _merge_spellings(column, quiet) if plain_text else column
    return spare


def _is_like_an_id(values: np.ndarray) -> bool:
    """Whole numbers that never repeat. The first few rows usually settle it."""
    return len(values) >= 50 and all(
        (some == np.floor(some)).all() and len(pd.unique(some)) == len(some)
        for some in (values[:200], values)
    )


def _merge_spellings(column: pd.Series, columns: Columns) -> pd.Series:
    """Join labels that differ only in case, spaces or underscores, under the commonest spelling."""
    labels, codes = column.array.categories.tolist(), column.array.codes
    groups: dict[str, list[str]] = {}
    for place in np.argsort(-np.bincount(codes[codes >= 0], minlength=len(labels)), kind="stable"):
        groups.setdefault(fold(labels[place]), []).append(labels[place])
    chosen: dict[str, str] = {}
    for key, spellings in groups.items():
        if len(spellings) > 1 and _GENOTYPE.fullmatch(key):
            columns.warnings.append(
                f"{column.name!r} has the levels {listing(spellings)}, which are kept apart."
            )
        elif len(spellings) > 1:
            columns.notes.append(f"In {column.name!r}, {listing(spellings[1:])} is read as {spellings[0]!r}.")
            chosen |= dict.fromkeys(spellings, spellings[0])
    merged = [chosen.get(label, label) for label in labels]
    # Sorting without regard to case keeps the baseline from depending on it.
    order = sorted(set(merged), key=lambda label: (label.casefold(), label))
    return column if order == labels else categorical(codes, merged, order, column)
