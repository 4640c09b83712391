"""The one error and the one warning that users meet."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in the data or the arguments. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """The result stands, but something about it needs the reader's attention."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or else lists the first few."""
    names = list(choices)
    folded = {name.casefold(): name for name in names}
    if nearest := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"The choices are: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
