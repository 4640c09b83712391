"""One HTML page with a fit's tables and plots, which needs no other file and no network."""

import base64
from collections.abc import Iterator
from html import escape
from importlib.metadata import version
from typing import Any

import pandas as pd

from ordqr_jax._results.computed.frames import joined
from ordqr_jax._results.computed.intervals import statistics
from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown import caterpillar, plots, sections
from ordqr_jax._results.shown.figures import Figure, as_svg
from ordqr_jax._results.shown.grid import Grid, Parts, parts_as_html
from ordqr_jax._results.shown.summary import parameter_parts, what_ran
from ordqr_jax._results.shown.text import OVER_GROUPS, crossing_as_text

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; overflow-wrap: anywhere;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
table { font-variant-numeric: tabular-nums; font-size: 0.92rem; margin: 0.8rem 0; }
tr > :first-child { position: sticky; left: 0; background: white; min-width: 18rem; }
.warning { background: #fff3e0; border-left: 4px solid #d1600f; padding: 0.4rem 0.8rem; }
img { display: block; max-width: 100%; margin: 1rem 0; }
summary { cursor: pointer; }
</style>"""
# A longer table is folded away, so that the plots stay in sight.
_OPEN_ROWS = 40
_MOST_LISTED_GROUPS = 200


def _element(tag: str, text: Any, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{tag}{attribute}>{escape(str(text))}</{tag}>"


def _tables(parts: Parts) -> str:
    long = sum(len(part.body) for part in parts if isinstance(part, Grid)) > _OPEN_ROWS
    return (
        f"<details><summary>Table</summary>{parts_as_html(parts)}</details>" if long else parts_as_html(parts)
    )


def _picture(figure: Figure) -> str:
    source = base64.b64encode(as_svg(figure)).decode()
    return f'<img alt="{escape(figure.get_suptitle())}" src="data:image/svg+xml;base64,{source}">'


def report(posterior: Posterior, result: dict[str, Any]) -> str:
    """`result` is what `--json` prints."""
    return "\n".join([_HEAD, *_parts(posterior, result), "</html>\n"])


def _parts(posterior: Posterior, result: dict[str, Any]) -> Iterator[str]:
    fits, interval = result["fits"], result["fits"][0]["interval"]
    head = [["quantile", *(f"{q:g}" for q in posterior.quantiles)]] if len(fits) > 1 else []
    title = f"{', '.join(posterior.model.layout.outcomes)}: {posterior.spec.kind.replace('_', ' ')} model"
    yield _element("title", title)
    yield _element("h1", title)
    design = posterior.design
    extra = {"scale": design.scale_formula, "nominal": design.nominal_formula}
    formulas = [*design.formulas, *(f"{name}: {text}" for name, text in extra.items() if text)]
    yield from (f"<p>{_element('code', formula)}</p>" for formula in formulas)
    yield from (
        _element("p", text, "warning")
        for text in dict.fromkeys(text for fit in fits for text in fit["warnings"])
    )
    yield f"<ul>{''.join(_element('li', line) for line in fits[0]['read'])}</ul>"

    yield _element("h2", "Parameters")
    yield _picture(plots.coefficients(posterior, None, None, interval))
    yield _tables(parameter_parts(posterior, statistics(posterior, interval), interval, narrow=False))
    yield parts_as_html(sections.selection_lines(fits))
    if fits[0]["bootstrap"]:
        yield _element("h2", "Bootstrap")
        yield _tables(sections.bootstrap_parts(fits, narrow=False))
    if fits[0]["group_effects"]:
        yield from _groups(posterior, fits, interval)
    if fits[0]["effects"]:
        yield _element("h2", "Effects")
        if design.groups:
            yield _element("p", OVER_GROUPS)
        yield _picture(plots.effects(posterior, [fit["effects"] for fit in fits], interval))
        yield _tables(sections.effect_parts(fits, narrow=False))

    yield _element("h2", "Fit to the data")
    if rows := sections.evidence_rows(fits):
        yield _tables([Grid(head, rows)])
    yield from (_element("p", reason) for reason in dict.fromkeys(fits[0]["undefined"].values()))
    if result.get("crossing") is not None:
        yield _element("p", crossing_as_text(result["crossing"]))
    if "predictions" not in posterior.model.undefined:
        yield _picture(plots.frequencies(posterior, interval))

    yield _element("h2", "Sampling")
    yield _tables([what_ran(posterior), Grid(head, sections.sampling_rows(fits))])
    yield _picture(plots.trace(posterior, None, None))

    yield _element("h2", "Settings")
    yield f"<ul>{''.join(_element('li', line) for line in _settings(posterior))}</ul>"


def _groups(posterior: Posterior, fits: sections.Fits, interval: float) -> Iterator[str]:
    tables = [pd.DataFrame(fit["group_effects"]).set_index(["grouping", "effect", "group"]) for fit in fits]
    yield _element("h2", "Groups")
    yield _picture(caterpillar.plot(joined(posterior.quantiles, tables, "quantile"), interval))
    if len(tables[0]) <= _MOST_LISTED_GROUPS:
        yield _tables(sections.group_parts(fits, narrow=False))
    else:
        yield _element("p", "Each group's figures are in group_effects.csv.")


def _settings(posterior: Posterior) -> Iterator[str]:
    for name, settings in [
        ("model", posterior.spec),
        ("prior", posterior.prior),
        ("sampler", posterior.sampler),
    ]:
        values = settings.model_dump(mode="json", exclude_none=True)
        yield f"{name}: {', '.join(f'{key} = {value}' for key, value in values.items()) or 'the defaults'}"
    yield f"seed {posterior.seed}, ordqr-jax {version('ordqr-jax')}"
