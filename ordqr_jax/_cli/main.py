"""The `ordqr` command's arguments. The work is imported only once a command runs, so `--help` is instant."""

import gc
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ordqr_jax._errors import InputError

app = typer.Typer(
    help="Bayesian quantile regression and probit models for ordered outcomes.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _text(description: str, metavar: str) -> Any:
    return typer.Option(help=description, metavar=metavar, show_default=False)


Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Set a config key, as in sampler.draws=5000. Repeatable."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Timings = Annotated[
    bool, typer.Option("--timings", help="Also print the seconds spent compiling and sampling.")
]
Out = Annotated[Path | None, _text("Write the fit, its tables and an HTML report to this folder.", "DIR")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in the --out folder.")]
NoCache = Annotated[
    bool, typer.Option("--no-cache", envvar="ORDQR_NO_CACHE", help="Do not keep or reuse compiled programs.")
]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"ordqr {version('ordqr-jax')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def fit(
    data: Annotated[str, typer.Argument(help="A CSV, Excel, Parquet, Stata, SPSS or R file.")],
    formula: Annotated[list[str], typer.Argument(help='Such as "y ~ x1 + x2"; one for each outcome.')],
    model: Annotated[
        str | None,
        _text(
            "quantile (default), probit, logit, student_t, multivariate_probit, borps or composite.", "KIND"
        ),
    ] = None,
    quantile: Annotated[str | None, _text("Quantile levels, as in 0.25,0.5.", "P,...")] = None,
    levels: Annotated[str | None, _text("The outcome's levels, from lowest to highest.", "A,B,C")] = None,
    weights: Annotated[str | None, _text("A column of frequencies.", "COLUMN")] = None,
    method: Annotated[str | None, _text("auto (default), gibbs, or a sampler's name.", "NAME")] = None,
    chains: Annotated[int | None, _text("The number of chains.", "N")] = None,
    draws: Annotated[int | None, _text("Draws for each chain.", "N")] = None,
    seed: Annotated[int | None, _text("The random seed.", "N")] = None,
    sheet: Annotated[
        str | None, _text("The sheet of a workbook, or the table of an RData file.", "NAME")
    ] = None,
    encoding: Annotated[str | None, _text("A text file's encoding, as in cp1252.", "NAME")] = None,
    separator: Annotated[str | None, _text("What separates a text file's columns.", "CHAR")] = None,
    decimal: Annotated[str | None, _text("The decimal mark.", "CHAR")] = None,
    header_row: Annotated[int | None, _text("The row that holds the columns' names.", "N")] = None,
    skip_rows: Annotated[str | None, _text("Rows to leave out.", "N,...")] = None,
    missing: Annotated[str | None, _text("Codes that mean a missing value.", "A,B")] = None,
    settings: Set = None,
    as_json: Json = False,
    timings: Timings = False,
    out: Out = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Fit a model to a file."""
    from ordqr_jax._cli import commands, tables

    flags = {
        "data": data,
        "formula": formula,
        "levels": tables.labels(levels),
        "weights": weights,
        "seed": seed,
        "model.kind": model or ("multivariate_probit" if len(formula) > 1 else None),
        "model.quantile": tables.labels(quantile),
        "sampler.method": method,
        "sampler.chains": chains,
        "sampler.draws": draws,
        "reading.sheet": sheet,
        "reading.encoding": encoding,
        "reading.separator": separator,
        "reading.decimal": decimal,
        "reading.header_row": header_row,
        "reading.skip_rows": tables.labels(skip_rows),
        "reading.missing": tables.labels(missing),
    }
    table = tables.with_settings(tables.nested(flags), settings)
    commands.fit(
        table, Path(), as_json=as_json, timings=timings, out=out, overwrite=overwrite, cache=not no_cache
    )


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="A TOML file.")],
    settings: Set = None,
    as_json: Json = False,
    timings: Timings = False,
    out: Out = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Fit the model that a config describes."""
    from ordqr_jax._cli import commands, tables

    table = tables.from_file(config, settings)
    commands.fit(
        table,
        config.parent,
        as_json=as_json,
        timings=timings,
        out=out,
        overwrite=overwrite,
        cache=not no_cache,
    )


@app.command()
def study(
    config: Annotated[Path, typer.Argument(help="A TOML file.")],
    out: Annotated[Path, _text("The folder for the results. The same command resumes there.", "DIR")],
    settings: Set = None,
    as_json: Json = False,
    scheduler: Annotated[
        str | None, _text("Run on the workers of this dask.distributed scheduler.", "ADDRESS")
    ] = None,
    no_cache: NoCache = False,
) -> None:
    """Run a simulation study."""
    from ordqr_jax._cli import study, tables
    from ordqr_jax._engine.compiled import cache

    table = tables.from_file(config, settings)
    if not no_cache:
        cache.enable()
    study.run(table, out, as_json=as_json, scheduler=scheduler)


def process() -> None:
    """`main`, for a process that ends with it."""
    # Importing and tracing make millions of lasting objects, which the collector would visit again and again.
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()


def main() -> None:
    # A label that the terminal cannot show must not lose the results.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Our own threads fill the cores, and idle BLAS threads would spin on them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="ordqr")
    except (InputError, OSError) as error:
        from ordqr_jax._cli.printing import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
