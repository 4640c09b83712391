import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ordqr_jax._cli import tables
from ordqr_jax._cli.main import main
from ordqr_jax._results.shown.grid import printable

QUICKSTART = Path(__file__).parents[2] / "configs" / "quickstart.toml"


def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "ordqr_jax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "study" in done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas"}


def test_quickstart_prints_the_same_bytes_with_a_cold_and_a_warm_private_cache(tmp_path):
    command = [sys.executable, "-m", "ordqr_jax", "run", QUICKSTART, "--json"]
    environment = {"XDG_CACHE_HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    cold, warm = (
        subprocess.run(command, capture_output=True, check=True, cwd=tmp_path, env=environment) for _ in "12"
    )
    assert cold.stdout == warm.stdout
    fits = json.loads(cold.stdout)["fits"]
    assert [(fit["quantile"], fit["n_obs"], fit["warnings"]) for fit in fits] == [
        (p, 944, []) for p in (0.25, 0.5, 0.75)
    ]
    assert (tmp_path / "ordqr").stat().st_mode & 0o777 == 0o700
    assert any((tmp_path / "ordqr").glob("*.program"))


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
