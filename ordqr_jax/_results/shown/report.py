"""One HTML page with a fit's tables and plots, which needs no other file and no network."""

import base64
from collections.abc import Iterator, Sequence
from html import escape
from importlib.metadata import version
from typing import Any

from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.shown import plots
from ordqr_jax._results.shown.figures import Figure, as_svg
from ordqr_jax._results.shown.record import flat_tables
from ordqr_jax._results.shown.summary import all_warnings
from ordqr_jax._results.shown.text import HEADINGS, as_text, crossing_as_text, selection_as_text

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
.table { overflow-x: auto; margin: 0.8rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.92rem; }
th, td { padding: 0.15rem 0.6rem; text-align: right; white-space: nowrap; }
th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f4f4f4; }
.text { text-align: left; }
.warning { background: #fff3e0; border-left: 4px solid #d1600f; padding: 0.4rem 0.8rem; }
img { display: block; max-width: 100%; margin: 1rem 0; }
summary { cursor: pointer; }
</style>"""
# A longer table is folded away, so that the plots stay in sight.
_OPEN_ROWS = 40


def _element(tag: str, text: Any, kind: str = "") -> str:
    """All text reaches the page through here."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{tag}{attribute}>{escape(str(text))}</{tag}>"


def _table(rows: Sequence[dict[str, Any]], without: str = "") -> str:
    columns = [key for key in rows[0] if key != without]
    kinds = {key: "text" * any(isinstance(row.get(key), str) for row in rows) for key in columns}
    head = "".join(_element("th", HEADINGS.get(key, key), kind) for key, kind in kinds.items())
    body = "\n".join(
        f"<tr>{''.join(_element('td', as_text(row.get(key), key), kind) for key, kind in kinds.items())}</tr>"
        for row in rows
    )
    table = f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'
    if len(rows) <= _OPEN_ROWS:
        return table
    return f"<details><summary>Table of {len(rows):,} rows</summary>{table}</details>"


def _picture(figure: Figure) -> str:
    source = base64.b64encode(as_svg(figure)).decode()
    return f'<img alt="{escape(figure.get_suptitle())}" src="data:image/svg+xml;base64,{source}">'


def report(posterior: Posterior, result: dict[str, Any]) -> str:
    """`result` is what `--json` prints."""
    return "\n".join([_HEAD, *_parts(posterior, result), "</html>\n"])


def _parts(posterior: Posterior, result: dict[str, Any]) -> Iterator[str]:
    fits, sweep = result["fits"], len(posterior.quantiles) > 1
    tables = flat_tables(fits)
    title = f"{', '.join(posterior.model.layout.outcomes)}: {posterior.spec.kind.replace('_', ' ')} model"
    yield _element("title", title)
    yield _element("h1", title)
    yield from (f"<p>{_element('code', formula)}</p>" for formula in posterior.design.formulas)
    yield from (_element("p", text, "warning") for text in all_warnings(posterior))
    yield f"<ul>{''.join(_element('li', line) for line in fits[0]['read'])}</ul>"

    yield _element("h2", "Parameters")
    if sweep:
        yield _element("p", "Each quantile level has its own latent scale, which the plot divides out.")
    yield _picture(plots.coefficients(posterior, None, comparable=sweep))
    yield _table(tables["parameters"], without="ess_tail")
    for fit in fits:
        if fit["selected"] is not None:
            yield _element("p", f"Quantile {fit['quantile']}. " * sweep + selection_as_text(fit["selected"]))
    if "bootstrap" in tables:
        yield _element("h2", "Bootstrap")
        yield _table(tables["bootstrap"])
    if "effects" in tables:
        yield _element("h2", "Effects")
        yield _picture(plots.effects(posterior, [fit["effects"] for fit in fits]))
        yield _table(tables["effects"])

    yield _element("h2", "Fit to the data")
    if "evidence" in tables:
        yield _table(tables["evidence"])
    yield from (_element("p", reason) for reason in dict.fromkeys(fits[0]["undefined"].values()))
    if result.get("crossing") is not None:
        yield _element("p", crossing_as_text(result["crossing"]))
    if "predictions" not in posterior.model.undefined:
        yield _picture(plots.frequencies(posterior))

    yield _element("h2", "Sampling")
    keys = ("quantile", "method", "chains", "draws", "acceptance", "converged")
    yield _table([{key: fit[key] for key in keys if fit[key] is not None} for fit in fits])
    yield _picture(plots.trace(posterior, None, None))

    yield _element("h2", "Settings")
    yield f"<ul>{''.join(_element('li', line) for line in _settings(posterior))}</ul>"


def _settings(posterior: Posterior) -> Iterator[str]:
    for name, settings in [
        ("model", posterior.spec),
        ("prior", posterior.prior),
        ("sampler", posterior.sampler),
    ]:
        values = settings.model_dump(mode="json", exclude_none=True)
        yield f"{name}: {', '.join(f'{key} = {value}' for key, value in values.items()) or 'the defaults'}"
    yield f"seed {posterior.seed}, ordqr-jax {version('ordqr-jax')}"
