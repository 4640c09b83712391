import jax.numpy as jnp
import numpy as np
import pytest

from ordqr_jax._engine.compiled import batch, cache

traces = []


def scaled_root(factor, item, lane, common):
    traces.append(factor)
    return factor * jnp.linalg.cholesky(item)


def run(factor=2, size=2):
    """As a new process would, which has no program in memory."""
    batch._program.cache_clear()
    items = 9 * np.eye(size)[None]
    found = batch.map_lanes(scaled_root, (factor,), items, np.arange(1), shape=batch.Plan(1, 1))
    np.testing.assert_allclose(found, 3 * factor * np.eye(size)[None])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "_folder", None)
    traces.clear()
    cache.enable()
    return tmp_path / "ordqr"


def test_a_program_is_traced_again_only_when_something_that_shapes_it_changes(folder, monkeypatch):
    run(), run(), run(factor=5), run(size=3)
    assert traces == [2, 5, 2]
    monkeypatch.setattr(cache, "_environment", lambda: "another release")
    run()
    assert traces == [2, 5, 2, 2]


def test_a_damaged_program_is_replaced(folder):
    run()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-100] + bytes(100))
    run(), run()
    assert traces == [2, 2]


def test_the_oldest_programs_make_room(folder, monkeypatch):
    run()
    (oldest,) = folder.iterdir()
    monkeypatch.setattr(cache, "MAX_BYTES", 1.5 * oldest.stat().st_size)
    run(factor=5)
    assert not oldest.exists()
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_others_can_write_to_is_not_used(folder, capsys):
    folder.chmod(0o777)
    cache.enable()
    run()
    assert not list(folder.iterdir())
    assert "not private" in capsys.readouterr().err
