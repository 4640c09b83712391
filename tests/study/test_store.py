"""Folders of every format, and the ways in which a disk, a lock or a pipe can fail."""

import errno
import json
import os
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ordqr_jax as oq
from ordqr_jax._cli import study as command
from ordqr_jax._study import lock, running, store
from ordqr_jax._study.config import plan
from tests.study.small import CONFIG, EVERY_KIND

# What the folders `format_1` and `format_2` hold, so that running it fits nothing.
STORED = CONFIG | {"replications": 8}


@pytest.fixture
def stored(tmp_path):
    return lambda name="format_2": shutil.copytree(Path(__file__).parent / name, tmp_path / name)


def under(defaults):
    return CONFIG | {"replications": 10, "estimator": CONFIG["estimator"] | {"prior": {"defaults": defaults}}}


@pytest.mark.parametrize(("name", "defaults"), [("format_1", 1), ("format_2", 2)])
def test_each_format_opens_and_goes_on_under_its_own_priors(name, defaults, stored, tmp_path, capsys):
    folder = stored(name)
    old, before = oq.study(out=folder), store.read_manifest(folder)
    columns = ["parameter", "truth", "bias", "rmse", "coverage", "n_used"]
    assert_frame_equal(old.table[columns], pd.read_csv(folder / "table.csv")[columns], check_dtype=False)

    extended = oq.study(CONFIG | {"replications": 10}, folder).fits()
    assert ("prior.defaults = 1" in capsys.readouterr().err) == (defaults == 1)
    assert store.read_manifest(folder) == before | {"replications": 10}
    assert_frame_equal(extended[: 8 * 4], old.fits())
    assert_frame_equal(extended[8 * 4 :], oq.study(under(defaults), tmp_path / "new").fits()[8 * 4 :])

    assert_frame_equal(oq.study(under(defaults), folder).fits(), extended)
    with pytest.raises(oq.InputError, match=f"defaults was {defaults} and is now {3 - defaults}"):
        oq.study(under(3 - defaults), folder)


@pytest.mark.parametrize("quantile", ["0.30000000000000004", "0.3"])
def test_every_kind_of_model_that_the_release_began_goes_on(quantile, stored, monkeypatch):
    folder, chunks = stored("format_1_unstarted"), []
    manifest = store.read_manifest(folder)
    for cell in manifest["cells"]:
        cell["chunk"] = 3
    (folder / store.MANIFEST).write_text(json.dumps(manifest))

    def only_look(tagged):
        chunks.extend(chunk for _, chunk in tagged)
        raise KeyboardInterrupt

    monkeypatch.setattr(running, "fit_here", only_look)
    estimators = json.loads(json.dumps(EVERY_KIND["estimator"]).replace("0.30000000000000004", quantile))
    with pytest.raises(KeyboardInterrupt):
        oq.study(EVERY_KIND | {"replications": 4, "estimator": estimators}, folder)
    assert [list(chunk.replications) for chunk in chunks] == [[0, 1, 2], [3]] * 7
    assert [chunk.fitter.prior.defaults for chunk in chunks[:-2]] == [1] * 12


def test_the_true_values_are_those_of_the_release(stored):
    cells = store.read_manifest(stored("format_1_unstarted"))["cells"]
    for old, new in zip(cells, plan(EVERY_KIND).cells, strict=True):
        expected = [float("nan") if value is None else value for value in old["truth"]]
        assert list(new.truth) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_not_taken_for_another_process(code, stored, monkeypatch, capsys):
    def refuse(descriptor):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(lock, "_lock", refuse)
    folder = stored()
    (folder / ".lock").touch()
    assert oq.study(STORED, folder).table.n_used[0] == 8
    assert "cannot lock files" in capsys.readouterr().err


def test_a_lock_is_held_until_its_study_ends(stored):
    folder = stored()
    with lock.locked(folder), pytest.raises(oq.InputError, match="Another process"):
        oq.study(STORED, folder)
    assert oq.study(STORED, folder).table.n_used[0] == 8


def no_room(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_no_room_for_the_tables_still_gives_the_study(stored, monkeypatch):
    monkeypatch.setattr(running, "write_csv", no_room)
    with pytest.warns(oq.FitWarning, match=r"Could not write table.csv, cells.csv .* Kept: every fit"):
        assert oq.study(STORED, stored()).table.n_used[0] == 8


def test_no_room_for_the_plot_still_prints_the_table(stored, monkeypatch, capsys):
    monkeypatch.setattr(command, "atomic_path", no_room)
    with pytest.raises(oq.InputError, match=r"write plot.svg .* Kept: every fit, table.csv, cells.csv"):
        command.run(STORED, stored(), as_json=True, scheduler=None)
    assert len(json.loads(capsys.readouterr().out)["table"]) == 4


def test_a_closed_pipe_loses_no_file(stored, monkeypatch, capsys):
    folder, (reader, writer) = stored(), os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        command.run(STORED, folder, as_json=False, scheduler=None)
    assert f"kept in {folder}" in capsys.readouterr().err
    assert (folder / "plot.svg").stat().st_size and (folder / "cells.csv").exists()


def test_running_out_of_memory_says_what_was_kept(stored, monkeypatch):
    def exhausted(_):
        raise MemoryError

    monkeypatch.setattr(running, "fit_here", exhausted)
    with pytest.raises(oq.InputError, match=r"out of memory. Finished chunks are kept"):
        oq.study(CONFIG, stored())
