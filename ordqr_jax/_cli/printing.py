"""Results as plain text, and writing to streams that may have closed."""

import os
import sys
from contextlib import suppress
from typing import Any, TextIO

from ordqr_jax._results.computed.intervals import statistics
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown import sections
from ordqr_jax._results.shown.estimates import figure
from ordqr_jax._results.shown.grid import parts_as_text, printable
from ordqr_jax._results.shown.summary import parameter_parts, what_ran
from ordqr_jax._results.shown.text import OVER_GROUPS, crossing_as_text


def write(text: str, stream: TextIO) -> None:
    try:
        print(text, file=stream, flush=True)
    except OSError:
        # Python flushes the stream again as it exits, which would fail again.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def tell(text: str) -> None:
    """A line on standard error. Failing to show it must not stop the work."""
    with suppress(OSError):
        write(printable(text), sys.stderr)


def result_as_text(posterior: Posterior, result: dict[str, Any], groups: bool = False) -> str:
    """`result` is what `--json` prints. Each group's effects are left out, unless `groups`."""
    fits = result["fits"]
    interval, foot = fits[0]["interval"], [*sections.sampling_rows(fits), *sections.evidence_rows(fits)]
    parts = [*fits[0]["read"], what_ran(posterior), ""]
    parts += parameter_parts(posterior, statistics(posterior, interval), interval, foot)
    if len(fits) == 1:
        parts += ["", *_single_figures(fits[0])]
    parts += [*sections.selection_lines(fits), *dict.fromkeys(fits[0]["undefined"].values())]
    if fits[0]["bootstrap"]:
        parts += ["", "Ratios of posterior means, over bootstrap resamples", *sections.bootstrap_parts(fits)]
    if groups and fits[0]["group_effects"]:
        parts += ["", "Each group's effects", *sections.group_parts(fits)]
    if fits[0]["effects"]:
        parts += ["", "Average change in each level's probability", *sections.effect_parts(fits)]
        parts += [OVER_GROUPS] * bool(posterior.design.groups)
    if result.get("crossing") is not None:
        parts += ["", crossing_as_text(result["crossing"])]
    if "seconds" in result:
        parts += ["", "Seconds: {compile:.2f} compiling, {sample:.3f} sampling".format(**result["seconds"])]
    return parts_as_text(parts)


def _single_figures(fit: dict[str, Any]) -> list[str]:
    lines = [f"{label.capitalize()}: {value}" for label, value in sections.sampling_rows([fit])]
    if marginal := fit["log_marginal_likelihood"]:
        estimate, se = figure(marginal["estimate"], ".2f"), figure(marginal["se"], ".3f")
        lines.append(f"Log marginal likelihood: {estimate} (se {se})")
    if dic := fit["dic"]:
        lines.append(f"DIC: {figure(dic['dic'], '.1f')} (p_D {figure(dic['p_d'], '.1f')})")
    return lines
