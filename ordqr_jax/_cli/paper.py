"""What `ordqr table` does."""

import sys
import warnings
from pathlib import Path
from typing import Any

from ordqr_jax._cli.printing import tell, write
from ordqr_jax._cli.tables import split_outside_brackets
from ordqr_jax._errors import FitWarning, InputError, suggestion
from ordqr_jax._results.fit import load
from ordqr_jax._results.paper import table

_PRINTABLE = ("text", "latex", "markdown", "html", "csv")


def run(
    paths: list[Path],
    names: list[str] | None,
    renames: list[str],
    quantiles: list[str] | None,
    kind: str | None,
    out: Path | None,
    **options: Any,
) -> None:
    """`options` go to `table`."""
    if kind is not None and out is not None:
        raise InputError("The ending of --out picks the format. Leave out --format.")
    if kind not in (None, *_PRINTABLE):
        raise InputError(
            f"--format cannot be {kind!r}. {suggestion(str(kind), _PRINTABLE)} For Word, use --out."
        )
    if names is not None and not len(set(names)) == len(names) == len(paths):
        raise InputError(f"--names needs a different name for each of the {len(paths)} fit(s).")
    loaded = [load(path) for path in paths]
    fits: Any = dict(zip(names, loaded, strict=True)) if names else loaded if len(loaded) > 1 else loaded[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        result = table(fits, rename=dict(map(_pair, renames)), quantiles=_numbers(quantiles), **options)
    if out is None:
        write(result._as(kind or "text").rstrip("\n"), sys.stdout)
    else:
        result.save(out)
    for warning in caught:
        tell(f"Warning: {warning.message}")


def _pair(text: str) -> tuple[str, str]:
    name, *label = split_outside_brackets(text, "=")
    if not label:
        raise InputError(f'--rename {text!r} needs a name and a label, as in --rename "age=Age in years".')
    return name.strip(), "=".join(label).strip()


def _numbers(quantiles: list[str] | None) -> list[float] | None:
    try:
        return None if quantiles is None else list(map(float, quantiles))
    except ValueError:
        raise InputError("--quantile takes fractions, as in --quantile 0.25,0.75.") from None
