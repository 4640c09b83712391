import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ordqr_jax as oq
from ordqr_jax._engine.compiled import batch, cache, executables, keys
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Layout
from ordqr_jax._runtime import internals
from tests.compilations import compilations

traces = []


def scaled_root(factor, item, lane, common):
    traces.append(factor)
    return factor * jnp.linalg.cholesky(item)


def run(factor=2, size=2, function=scaled_root):
    """As a new process would, which has no program in memory."""
    executables.forget()
    items = 9 * np.eye(size)[None]
    found = batch.map_lanes(function, (factor,), items, np.arange(1), shape=batch.Plan(1, 1))
    np.testing.assert_allclose(found, 3 * factor * np.eye(size)[None])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("ORDQR_NO_CACHE", raising=False)
    monkeypatch.setattr(keys, "_COVERED", (*keys._COVERED, __name__.partition(".")[0]))
    traces.clear()
    return tmp_path / "ordqr"


def test_a_program_is_traced_again_only_when_something_that_shapes_it_changes(folder, monkeypatch):
    settings = dict(jax.config.values)
    run(), run(), run(factor=5), run(size=3)
    assert traces == [2, 5, 2]
    with jax.default_matmul_precision("bfloat16"):
        run()
    monkeypatch.setattr(keys, "_machine", lambda: "another release of JAX")
    run()
    monkeypatch.setattr(keys, "_digest", lambda files: "another release of ours")
    run()
    monkeypatch.setenv("XLA_SOMETHING", "1")
    run(), run()
    assert traces == [2, 5, 2, 2, 2, 2, 2]
    assert jax.config.values == settings


def test_a_gpu_program_is_found_by_the_driver_and_the_plugin(tmp_path, monkeypatch):
    class Card(NamedTuple):
        platform: str = "gpu"
        id: int = 0
        device_kind: str = "card"

    def hardware(driver, plugin):
        (tmp_path / "driver").write_text(driver)
        metadata.write_text(f"Name: jax-cuda12-plugin\nVersion: {plugin}\n")
        keys.gpu_software.cache_clear()
        return executables._hardware(Card())

    metadata = tmp_path / "jax_cuda12_plugin-0.dist-info" / "METADATA"
    metadata.parent.mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(keys, "_DRIVER", tmp_path / "driver")
    found = {hardware("550", "1"), hardware("550", "1"), hardware("560", "1"), hardware("550", "2")}
    keys.gpu_software.cache_clear()
    assert len(found) == 3


@dataclass(frozen=True)
class Shy:
    value: object = field(repr=False)


def test_keys_see_what_a_repr_hides_and_refuse_what_they_cannot_see(folder):
    assert (
        len({keys.disk_key(Shy(value)) for value in (1, 2, 1.0, True, "1", (1,), np.float32(1))} - {None})
        == 7
    )
    for opaque in (np.arange(5000), object(), lambda: 1, os.getenv, {"a": 1}):
        assert keys.disk_key(Shy(opaque)) is None


def test_closures_are_not_kept(folder):
    def closure_over(extra):
        return lambda factor, *rest: scaled_root(factor, *rest) + extra

    run(function=closure_over(0))
    with pytest.raises(AssertionError, match="Not equal"):
        run(function=closure_over(1))
    assert not list(folder.iterdir())


def test_nothing_is_kept_once_the_source_has_changed_under_the_process(folder, monkeypatch):
    monkeypatch.setattr(keys, "_IMPORTED_AT", 0.0)
    run(), run()
    assert traces == [2, 2]
    assert not list(folder.iterdir())


@pytest.mark.parametrize("damage", ["cut", "overwritten", "empty", "swapped", "unreadable", "open to all"])
def test_a_damaged_program_is_replaced(folder, damage):
    run(factor=5)
    (other,) = folder.iterdir()
    run()
    (path,) = set(folder.iterdir()) - {other}
    content = path.read_bytes()
    if damage == "unreadable":
        cache.store(path.stem, b"not a program")
    elif damage == "open to all":
        path.chmod(0o666)
    else:
        wrong = {"cut": content[:-100], "overwritten": content[:-100] + bytes(100), "empty": b""}
        path.write_bytes(wrong.get(damage, other.read_bytes()))
    run(), run()
    assert traces == [5, 2, 2]


def test_a_read_only_cache_is_read(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    run()
    # Permissions would not stop a test that runs as root.
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr("tempfile.mkstemp", refuse)
    run(), run(factor=5)
    assert traces == [2, 5]


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.write_text("a file in the way")
    run(), run()
    assert traces == [2, 2]


def test_a_folder_that_others_can_write_to_is_not_used(folder, capsys):
    run()
    folder.chmod(0o777)
    run(), run(factor=5)
    assert traces == [2, 2, 5]
    assert len(list(folder.iterdir())) == 1
    assert capsys.readouterr().err.count("not private") == 1


def test_writers_at_once_never_show_a_reader_half_a_program(folder):
    contents = [bytes([number]) * 300_000 for number in range(4)]

    def write_and_read(content):
        cache.store("key", content)
        return cache.load("key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 20)) <= set(contents)
    assert len(list(folder.iterdir())) == 1


def test_the_longest_unused_programs_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for age, key in enumerate(("unused", "used")):
        cache.store(key, bytes(1000))
        os.utime(folder / f"{key}.program", (0, time.time() - 100 * (age + 1)))
    assert cache.load("used")
    cache.store("new", bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"used", "new"}


def test_the_cache_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("ORDQR_NO_CACHE", "1")
    run()
    assert not folder.exists()


def test_without_the_experimental_parts_of_jax_only_speed_is_lost(folder, monkeypatch):
    run()
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    monkeypatch.setitem(internals._CPU_OPTIONS, "xla_no_such_option", 1)
    run()
    assert traces == [2, 2]
    assert internals.has_started()
    with monkeypatch.context() as patch:
        patch.delattr("jax._src.xla_bridge._backends")
        assert not internals.has_started()


def test_only_the_latest_programs_stay_in_memory(monkeypatch):
    monkeypatch.setattr(executables, "MAX_IN_MEMORY", 2)
    with compilations() as compiled:
        for size in (1, 2, 1, 3, 1, 2):
            batch.map_lanes(doubled, (), np.ones((1, size)), np.arange(1), shape=batch.Plan(1, 1))
    assert len(compiled) == 4
    assert len(executables._programs) == 2


def test_what_jax_keeps_of_old_traces_is_dropped(monkeypatch):
    monkeypatch.setattr(executables, "MAX_IN_MEMORY", 2)
    traced = []
    inner = jax.jit(lambda number: traced.append(1) or number)

    def outer(item, lane, common):
        return inner(item[0])

    for size in range(1, 6):
        batch.map_lanes(outer, (), np.ones((1, size)), np.arange(1), shape=batch.Plan(1, 1))
    assert len(traced) == 3


def doubled(item, lane, common):
    return 2 * item


def test_names_do_not_tell_programs_apart_unless_they_may_be_read():
    def static(*columns, rest=()):
        model = build_model(oq.Quantile(), Layout(("y",), (columns,), (3,)), oq.Prior())
        return keys.without_names((model, *rest))

    assert static("Intercept", "age") == static("Intercept", "income")
    assert static("Intercept", "age") != static("age", "Intercept")
    assert static("a", "b") != static("a", "y")
    assert "age" in static("age", "income", rest=("slope|age",))[0].names
    assert "age" in static("age", "income", rest=(frozenset({"age"}),))[0].names
    # A column can be named like one of the model's own settings.
    assert static("first", "b")[0].anchor == "first"


SCRIPT = """
import sys, hashlib
import ordqr_jax as oq
from tests import oracle
from tests.compilations import compilations
x, y = oracle.tiny_data()
with compilations() as compiled:
    fit = oq.fit_arrays(y, x, names=sys.argv[1:], sampler=oq.Sampler("hmc", draws=50), progress=False)
print(len(compiled), hashlib.sha256(fit._posterior.run.draws.tobytes()).hexdigest())
"""


@pytest.mark.slow
def test_a_new_process_compiles_nothing_and_draws_the_same(folder):
    def process(*names):
        return subprocess.check_output([sys.executable, "-c", SCRIPT, *names], text=True).split()

    (compiled, draws), again = process("a", "b"), process("c", "d")
    assert int(compiled) > 0
    assert again == ["0", draws]


def test_the_cache_and_the_progress_line_import_without_jax():
    code = "import sys, ordqr_jax._engine.compiled.cache, ordqr_jax._api.progress; exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
