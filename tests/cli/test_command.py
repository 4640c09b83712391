import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ordqr_jax as oq
from ordqr_jax._cli import tables
from ordqr_jax._cli.main import main
from ordqr_jax._results.shown.grid import printable

QUICKSTART = Path(__file__).parents[2] / "configs" / "quickstart.toml"
ANES = Path(oq.__file__).with_name("anes96.csv")


def imported_by(*arguments, code=0):
    done = subprocess.run([sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True)
    assert done.returncode == code, done.stderr[-2000:]
    return {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_help_imports_no_numerical_library():
    imported = imported_by("-m", "ordqr_jax", "--help")
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas"}


@pytest.mark.parametrize(("setting", "code"), [("effects=all", 0), ("formula=PID ~ agee", 2)])
def test_an_ordinary_fit_and_a_mistake_import_nothing_heavy(setting, code):
    imported = imported_by(
        "-m",
        "ordqr_jax",
        "run",
        QUICKSTART,
        "--set",
        setting,
        "--set",
        "model.quantile=0.5",
        "--set",
        "sampler.draws=200",
        code=code,
    )
    assert "pandas" in imported
    assert not imported & {"jax", "xarray", "matplotlib"}


def test_the_results_of_an_ordinary_fit_import_no_jax(tmp_path):
    program = f"""
import ordqr_jax as oq
fit = oq.fit("vote ~ selfLR + age", oq.anes96()[:100], oq.Logit())
fit.save({str(tmp_path / "fit.nc")!r})
fit = oq.load({str(tmp_path / "fit.nc")!r})
for name in "summary effects slopes odds_ratios predict predict_quantile predict_draws loo".split():
    repr(getattr(fit, name)())
repr(oq.table(fit)), repr(oq.compare([fit])), fit.curves("age")
"""
    imported = imported_by("-c", program)
    assert "h5py" in imported
    assert "jax" not in imported


@pytest.mark.parametrize("with_out", [True, False])
def test_a_closed_pipe_loses_no_fit(with_out, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "ordqr_jax", "fit", ANES, "vote ~ age", "--model", "logit"]
    command += ["--out", tmp_path / "out"] * with_out
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True, env=environment)
    os.close(writer)
    (kept,) = tmp_path.glob("*/fit.nc")
    assert str(kept.parent) in done.stderr and "results.json" in done.stderr
    assert "Traceback" not in done.stderr and "Exception" not in done.stderr
    assert oq.load(kept).formula == "vote ~ age"


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["ordqr", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.err if code else printed.out

    return run


@pytest.mark.parametrize("name", ["fit", "run", "table", "study"])
def test_each_help_has_an_example(command, name):
    assert f"\n    ordqr {name} " in command(name, "--help").partition("Example")[2]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--model", "cloglog", "--scale", "~ educ"], {"model": oq.Cloglog(), "scale": "~ educ"}),
        (
            ["--model", "logit", "--nominal", "~ I(age > 45)"],
            {"model": oq.Logit(), "nominal": "~ I(age > 45)"},
        ),
        (["--robust"], {"robust": True}),
        (
            ["--cluster", "age", "--subset", "educ >= 4"],
            {"survey": oq.Survey(cluster="age", subset="educ >= 4")},
        ),
        (
            ["--survey-weights", "income", "--strata", "vote", "--cluster", "age"],
            {"survey": oq.Survey(weights="income", strata="vote", cluster="age")},
        ),
    ],
)
def test_flags_fit_what_python_does(command, flags, options):
    (found,) = json.loads(command("fit", ANES, "PID ~ TVnews", "--json", *flags))["fits"]
    expected = oq.fit("PID ~ TVnews", ANES, **options).summary()["sd"]
    assert {row["name"]: row["sd"] for row in found["parameters"]} == pytest.approx(expected.to_dict())


def test_each_missing_flag_adds_its_codes(command):
    flags = "--missing", "PID=3,TVnews=0", "--missing", "TVnews=7"
    (found,) = json.loads(command("fit", ANES, "PID ~ TVnews", "--json", *flags))["fits"]
    expected = oq.fit("PID ~ TVnews", oq.anes96().query("PID != 3 and 0 < TVnews < 7")).summary()["mean"]
    assert {row["name"]: row["mean"] for row in found["parameters"]} == pytest.approx(expected.to_dict())


def test_a_sweep_prints_within_80_columns(command):
    lines = command(
        "fit", ANES, "vote ~ age", "--quantile", ",".join(str(k / 10) for k in range(1, 10))
    ).splitlines()
    assert max(map(len, lines)) <= 80
    assert len(lines) < 45
    assert sum(line.startswith("DIC") for line in lines) == 2


def test_table(command, tmp_path):
    fits = {"A": oq.fit("PID ~ age", ANES, "logit"), "B": oq.fit("PID ~ age + I(educ == 3)", ANES, "logit")}
    paths = [tmp_path / f"{name}.nc" for name in fits]
    for fit, path in zip(fits.values(), paths, strict=True):
        fit.save(path)
    flags = [
        "--names",
        "A,B",
        "--rows",
        "I(educ == 3),age",
        "--rename",
        "I(educ == 3)==1+1",
        "--show",
        "odds_ratios",
    ]
    expected = oq.table(
        fits, rows=["I(educ == 3)", "age"], rename={"I(educ == 3)": "=1+1"}, show="odds_ratios"
    )
    assert command("table", *paths, *flags, "--format", "latex") == expected.to_latex()
    command("table", *paths, *flags, "--out", tmp_path / "table.md")
    assert (tmp_path / "table.md").read_text() == expected.to_markdown()
    for mistake, message in [
        (["--names", "A"], "each of the 2"),
        (["--rename", "age"], "a name and a label"),
        (["--format", "word"], "use --out"),
        (["--out", tmp_path / "table.pdf"], ".docx"),
    ]:
        assert message in command("table", *paths, *mistake, code=2)


def test_quickstart_prints_the_same_bytes_in_each_process(command, tmp_path):
    arguments = ["run", QUICKSTART, "--json"]
    printed = subprocess.check_output(
        [sys.executable, "-m", "ordqr_jax", *arguments], cwd=tmp_path, text=True
    )
    assert printed == command(*arguments)
    fits = json.loads(printed)["fits"]
    assert [(fit["quantile"], fit["n_obs"], fit["converged"]) for fit in fits] == [
        (p, 944, True) for p in (0.25, 0.5, 0.75)
    ]


def test_no_cache_holds_while_the_command_runs(command, monkeypatch):
    from ordqr_jax._cli import commands
    from ordqr_jax._engine.compiled import cache

    monkeypatch.setenv("ORDQR_NO_CACHE", "")
    monkeypatch.setattr(commands, "fit", lambda *_, **__: print(cache.folder()))
    assert command("run", QUICKSTART, "--no-cache") == "None\n"
    assert command("run", QUICKSTART).endswith("ordqr\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml"),
        (["run", QUICKSTART, "--set", "sampler.drwas=5"], "Did you mean 'draws'"),
        (["run", QUICKSTART, "--set", "formla=y"], "Did you mean 'formula'"),
        (["run", QUICKSTART, "--set", "model.kind=probt"], "Did you mean 'probit'"),
        (["run", QUICKSTART, "--set", "model.quantile=1.5"], "out of range"),
        (["run", QUICKSTART, "--set", "seed"], "needs a key and a value"),
        (["run", QUICKSTART, "--set", "formula.x=1"], "not a table"),
        (["run", QUICKSTART, "--set", "formula=PID ~ agee"], "'age'"),
        (["fit", "absent.csv", "y ~ x", "--quantile", "half"], "between 0 and 1"),
    ],
)
def test_a_mistake_exits_2_with_one_message(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["ordqr", *map(str, arguments), "--no-cache"])
    with pytest.raises(SystemExit) as stop:
        main()
    out, err = capsys.readouterr()
    assert (stop.value.code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@given(st.integers(-(2**62), 2**62) | st.floats(allow_nan=False) | st.lists(st.floats(0, 1)))
def test_set_reads_back_numbers_and_lists(value):
    assert tables.with_settings({"a": {"c": 1}}, [f"a.b={value}"]) == {"a": {"c": 1, "b": value}}


def test_set_takes_bare_text_and_bare_lists():
    table = tables.with_settings({"e": [{}]}, ["f=y ~ I(x == 1)", "q=0.25,0.5", "e.0.name=a"])
    assert table == {"f": "y ~ I(x == 1)", "q": [0.25, 0.5], "e": [{"name": "a"}]}


def test_labels_cannot_steer_the_terminal():
    assert printable("\x1b[2J[bold]é\r") == "\\x1b[2J[bold]é\\r"
