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


def _examples(*commands: str) -> str:
    # A line with only a backspace keeps the help from wrapping the lines after it.
    return "\n".join(
        ["\b", "Examples:" if len(commands) > 1 else "Example:", *(f"  {line}" for line in commands)]
    )


def _switch_cache_off(context: typer.Context, asked: bool) -> None:
    """Only while the command runs, because `main` may be called from a process that goes on."""
    if asked:
        before = os.environ.get("ORDQR_NO_CACHE", "")
        os.environ["ORDQR_NO_CACHE"] = "1"
        context.call_on_close(lambda: os.environ.update(ORDQR_NO_CACHE=before))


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
Interval = Annotated[float, _text("The share of the posterior in each interval (default 0.95).", "P")]
NoCache = Annotated[
    bool,
    typer.Option(
        "--no-cache",
        callback=_switch_cache_off,
        help="Do not keep or reuse compiled programs, as ORDQR_NO_CACHE=1.",
    ),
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


@app.command(
    epilog=_examples(
        'ordqr fit survey.csv "health ~ age + sex" --quantile 0.25,0.5,0.75 --out health',
        'ordqr fit survey.sav "health ~ age + sex" --model logit --missing health=9',
    )
)
def fit(
    data: Annotated[
        str,
        typer.Argument(
            help="A CSV, Excel, Parquet, Stata, SPSS (.sav, .por), SAS (.sas7bdat, .xpt) or R file."
        ),
    ],
    formula: Annotated[list[str], typer.Argument(help='Such as "y ~ x1 + x2"; one for each outcome.')],
    model: Annotated[
        str | None,
        _text(
            "quantile (default), probit, logit, cloglog, student_t, multivariate_probit, borps or composite.",
            "KIND",
        ),
    ] = None,
    quantile: Annotated[str | None, _text("The quantiles, as in 0.25,0.5.", "P,...")] = None,
    levels: Annotated[str | None, _text("The outcome's levels, from lowest to highest.", "A,B,C")] = None,
    weights: Annotated[str | None, _text("A column of frequencies.", "COLUMN")] = None,
    scale: Annotated[
        str | None, _text('What the scale of the error depends on, as in "~ a + b".', "FORMULA")
    ] = None,
    nominal: Annotated[str | None, _text('Slopes that differ by cut-point, as in "~ a".', "FORMULA")] = None,
    error: Annotated[
        str | None,
        _text("A quantile model's error law: asymmetric_laplace (default) or sinh_arcsinh.", "LAW"),
    ] = None,
    survey_weights: Annotated[str | None, _text("A survey's sampling weights.", "COLUMN")] = None,
    strata: Annotated[str | None, _text("A survey's strata.", "COLUMN")] = None,
    cluster: Annotated[str | None, _text("A survey's primary sampling units.", "COLUMN")] = None,
    population: Annotated[
        str | None, _text("The number of clusters (or rows) in each stratum's population.", "COLUMN")
    ] = None,
    subset: Annotated[
        str | None, _text('Fit these rows alone, keeping the whole design, as in "age >= 65".', "CONDITION")
    ] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Sandwich intervals, without a survey design.")
    ] = False,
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
    missing: Annotated[
        list[str] | None,
        _text(
            "Codes that mean a missing value: y=8,y=9 in the column y alone, or a bare -9 in every column. "
            "Repeatable.",
            "CODES",
        ),
    ] = None,
    settings: Set = None,
    interval: Interval = 0.95,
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
        "scale": scale,
        "nominal": nominal,
        "survey.weights": survey_weights,
        "survey.strata": strata,
        "survey.cluster": cluster,
        "survey.population": population,
        "survey.subset": subset,
        "robust": robust or None,
        "model.error": error,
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
        "reading.missing": [code for codes in missing for code in tables.labels(codes) or ()]
        if missing
        else None,
    }
    table = tables.with_settings(tables.nested(flags), settings)
    commands.fit(
        table, Path(), as_json=as_json, timings=timings, out=out, overwrite=overwrite, interval=interval
    )


@app.command(epilog=_examples("ordqr run health.toml --set sampler.draws=8000 --out health"))
def run(
    config: Annotated[Path, typer.Argument(help="A TOML file.")],
    settings: Set = None,
    interval: Interval = 0.95,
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
        interval=interval,
    )


@app.command(
    epilog=_examples(
        "ordqr table small large --names Small,Large --out table.tex",
        'ordqr table health --rows age --rename "age=Age in years" --beneath interval',
    )
)
def table(
    fits: Annotated[list[Path], typer.Argument(help="Saved fits, or the folders that --out filled.")],
    out: Annotated[Path | None, _text("Write a .tex, .md, .html, .csv, .docx or .txt file.", "FILE")] = None,
    kind: Annotated[
        str | None,
        typer.Option("--format", metavar="NAME", help="Print text (default), latex, markdown, html or csv."),
    ] = None,
    names: Annotated[str | None, _text("A title for each fit.", "A,B")] = None,
    rows: Annotated[str | None, _text("The parameters to show, in order.", "A,B")] = None,
    rename: Annotated[list[str] | None, _text("Give a parameter a label. Repeatable.", "NAME=LABEL")] = None,
    quantile: Annotated[str | None, _text("Which quantiles of a sweep to show.", "P,...")] = None,
    beneath: Annotated[str, _text("Under each estimate: sd (default) or interval.", "WHAT")] = "sd",
    interval: Interval = 0.95,
    digits: Annotated[int | None, _text("The number of decimals.", "N")] = None,
    show: Annotated[
        str, _text("coefficients (default), comparable or odds_ratios.", "WHAT")
    ] = "coefficients",
    figures: Annotated[str, _text("The last rows (default n,evidence,dic).", "A,B")] = "n,evidence,dic",
) -> None:
    """Set saved fits side by side, as the table of a paper."""
    from ordqr_jax._cli import paper, tables

    options = {"beneath": beneath, "interval": interval, "digits": digits, "show": show}
    paper.run(
        fits,
        tables.labels(names),
        rename or [],
        tables.labels(quantile),
        kind,
        out,
        rows=tables.names(rows),
        figures=tables.names(figures),
        **options,
    )


@app.command(epilog=_examples("ordqr study coverage.toml --set replications=200 --out coverage"))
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

    table = tables.from_file(config, settings)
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
        from ordqr_jax._cli.printing import tell

        tell(f"Error: {error}")
        sys.exit(2)
