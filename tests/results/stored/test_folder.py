"""`--out`, and the steps of the command that follow sampling."""

import csv
import dataclasses
import errno
import json
import os
import shutil
import subprocess
import tempfile
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq
from ordqr_jax._cli import commands
from ordqr_jax._results.shown.record import fit_records
from ordqr_jax._results.stored.files import write_csv
from tests.results.survey import FORMULA, LEVELS, QUANTILES, survey

EFFECT = {"name": "later", "after": {"year": "year + 1"}}


@pytest.fixture
def run(sweep, tmp_path, monkeypatch):
    """Runs the command with the shared fit in place of sampling, and counts how often it would sample."""

    def sample(*_, **__):
        command.sampled += 1
        return sweep._posterior

    def command(out=None, overwrite=False, **settings):
        table = {"data": "data.csv", "formula": FORMULA, "levels": LEVELS, "weights": "n"}
        table |= {"model": {"quantile": QUANTILES}} | settings
        commands.fit(table, tmp_path, as_json=True, timings=False, out=out, overwrite=overwrite)

    command.sampled = 0
    survey().to_csv(tmp_path / "data.csv", index=False)
    monkeypatch.setattr(commands, "sample", sample)
    return command


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], set()
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.add(data.strip())


def test_the_folder_holds_the_fit_its_tables_and_a_report(run, sweep, tmp_path, capsys):
    run(out := tmp_path / "new" / "out")
    printed = capsys.readouterr().out
    assert (out / "results.json").read_text() == printed
    assert json.loads(printed)["crossing"] == sweep.crossing()
    assert oq.load(out).summary().equals(sweep.summary())
    tables = {name: pd.read_csv(out / f"{name}.csv") for name in ("parameters", "effects", "evidence")}
    assert tables["parameters"]["mean"].tolist() == pytest.approx(sweep.summary()["mean"].tolist())
    assert tables["effects"]["upper"].tolist() == pytest.approx(sweep.effects()["upper"].tolist())
    assert tables["evidence"]["dic"].tolist() == pytest.approx(sweep.dic()["dic"].tolist())
    assert tables["effects"]["level"][0] == "'=poor"
    page = Page((out / "report.html").read_text(encoding="utf-8"))
    assert set(LEVELS) <= page.texts
    assert not page.tags & {"b", "script", "link"}
    assert [source[:11] for source in page.sources] == ["data:image/"] * 4


@pytest.mark.slow
def test_a_browser_reads_the_report(run, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    run(tmp_path / "out", effects=[EFFECT])
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address = (tmp_path / "out" / "report.html").as_uri()
    command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", address]
    page = Page(subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout)
    assert {*LEVELS, "later"} <= page.texts
    assert "b" not in page.tags


def test_mistakes_show_before_sampling(run, tmp_path):
    (tmp_path / "report.html").write_text("earlier")
    for arguments, message in [
        ({"out": tmp_path}, "--overwrite"),
        ({"out": tmp_path / "data.csv"}, "it is a file"),
        ({"effects": [EFFECT | {"where": "twon == 1"}]}, "'later'.*Did you mean 'town'"),
        ({"evidence": "chib"}, '"gibbs"'),
    ]:
        with pytest.raises(oq.InputError, match=message):
            run(**arguments)
    assert run.sampled == 0
    assert (tmp_path / "report.html").read_text() == "earlier"


@pytest.mark.parametrize("failure", [MemoryError, KeyboardInterrupt])
def test_a_failed_step_loses_nothing_and_leaves_nothing_stale(
    run, sweep, tmp_path, monkeypatch, capsys, failure
):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(commands, "records_for_groups", fail)
    monkeypatch.setattr(commands.results_folder, "write_report", fail)
    for name in ("effects.csv", "notes.txt"):
        (tmp_path / name).write_text("earlier")
    with pytest.raises(failure):
        run(tmp_path, overwrite=True, effects=[EFFECT])
    printed = capsys.readouterr()
    assert json.loads(printed.out)["fits"][0]["dic"]["dic"] == sweep.dic()["dic"].iloc[0]
    assert "The fit is saved" in printed.err
    assert oq.load(tmp_path / "fit.nc").summary().equals(sweep.summary())
    assert not (tmp_path / "effects.csv").exists()
    assert (tmp_path / "notes.txt").exists()


def test_a_fit_that_the_folder_has_no_room_for_is_saved_elsewhere(run, sweep, tmp_path, monkeypatch, capsys):
    out, spare, replace = tmp_path / "out", tmp_path / "spare", Path.replace

    def full_under_out(source, target):
        if out in target.parents:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(source, target)

    spare.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(spare))
    monkeypatch.setattr(Path, "replace", full_under_out)
    monkeypatch.setattr(commands.results_folder, "write_report", lambda *_: None)
    with pytest.raises(OSError, match="No space"):
        run(out, effects=[EFFECT])
    printed, (kept,) = capsys.readouterr(), spare.iterdir()
    assert f"saved in {kept} instead" in printed.err
    assert (kept / "results.json").read_text() == printed.out
    assert oq.load(kept).summary().equals(sweep.summary())
    assert not list(out.iterdir())


def test_the_json_has_the_divergences_and_the_interval(sweep):
    run = dataclasses.replace(sweep._posterior.run, divergences=np.array([3, 0]))
    fits = fit_records(dataclasses.replace(sweep._posterior, run=run), None, None, None, None, 0.5)
    assert [(fit["divergences"], fit["interval"]) for fit in json.loads(json.dumps(fits))] == [
        (3, 0.5),
        (0, 0.5),
    ]
    first, second = ([text for text in fit["warnings"] if "diverged" in text] for fit in fits)
    assert first[0].startswith(f"3 of the 4,000 transitions at quantile {QUANTILES[0]} diverged")
    assert not second
    assert fits[0]["parameters"][1]["upper"] == pytest.approx(sweep.draws.loc[0.6, "year"].quantile(0.75))


def test_text_cannot_become_a_formula_but_numbers_stay_numbers(tmp_path):
    cells = ["=1+1", "+a", "-a", "@a", " \t=a", "a;=b", -1, -0.5]
    write_csv(tmp_path / "table.csv", pd.DataFrame({"=name": cells}))
    with (tmp_path / "table.csv").open(newline="") as file:
        found = [cell for (cell,) in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)]
    assert found == ["'=name", "'=1+1", "'+a", "'-a", "'@a", "' \t=a", "a;=b", -1, -0.5]
