"""Finds the executable for a chunk of lanes: in memory, on disk, or by compiling it."""

import itertools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled, Lowered

from ordqr_jax._engine.compiled import cache, keys, notices
from ordqr_jax._engine.compiled.devices import pool
from ordqr_jax._engine.compiled.plan import Plan
from ordqr_jax._engine.result import Timings
from ordqr_jax._numerics.arrays import select
from ordqr_jax._runtime import internals

MAX_IN_MEMORY = 64
# Fixed now, so that a library which adds a setting of its own does not outdate every program.
_SETTINGS = tuple(sorted(jax.config.values))


class Recipe(NamedTuple):
    """`function(*static, item, lane, common)` over the lanes of a chunk.

    With `start`, the function takes a state as well, shaped like what `start` makes of the same arguments.
    It returns the next state first, which takes over the old one's memory.
    """

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    shape: Plan
    start: Callable[..., Any] | None = None
    # See `internals.compile_lowered`.
    older_generator: bool = False


class Program(NamedTuple):
    """An executable, which may still be compiling in the background, and the shapes of its results."""

    executable: Future
    results: Any

    def ready(self, timings: Timings | None) -> Compiled:
        if not self.executable.done():
            with _timed(timings), notices.compiling():
                self.executable.exception()
        return self.executable.result()


_programs: OrderedDict[Hashable, Program] = OrderedDict()
_lock = threading.RLock()
_traces = itertools.count(1)


def chunk_function(function: Callable[..., Any], static: tuple[Hashable, ...], shape: Plan) -> Callable:
    """`function(*static, item, lane, common, *state)` over a chunk."""

    def chunk(items: Any, index: Any, lanes: Any, common: Any, *state: Any) -> Any:
        def one(own: tuple) -> Any:
            return function(*static, select(items, own[0]), own[1], common, *own[2:])

        own = (index, lanes, *state)
        if shape.width == 1:
            return jax.lax.map(one, own)
        grouped = jax.tree.map(lambda a: a.reshape(shape.groups, shape.width, *a.shape[1:]), own)
        results = jax.lax.map(jax.vmap(one), grouped)
        return jax.tree.map(lambda a: a.reshape(shape.size, *a.shape[2:]), results)

    return chunk


def trace(recipe: Recipe, arguments: tuple) -> Any:
    """The traced program for one chunk's `(items, index, lanes, common)`, or their shapes."""
    chunk = chunk_function(recipe.function, recipe.static, recipe.shape)
    if recipe.start is None:
        return jax.jit(chunk).trace(*arguments)
    state = jax.eval_shape(chunk_function(recipe.start, recipe.static, recipe.shape), *arguments)
    state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
    return jax.jit(chunk, donate_argnums=4).trace(*arguments, state)


def program(recipe: Recipe, arguments: tuple, device: Any, timings: Timings | None = None) -> Program:
    """The program for arguments of these shapes, in float64 mode. It does not wait for the compiler."""
    recipe = recipe._replace(static=keys.without_names(recipe.static))
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with jax.enable_x64(True), _lock:
        values = jax.config.values
        key = recipe, structure, shapes, tuple(str(values[name]) for name in _SETTINGS), device
        found = _programs.get(key)
        if found is None or (found.executable.done() and found.executable.exception()):
            with _timed(timings):
                found = _programs[key] = _load_or_compile(*key)
        _programs.move_to_end(key)
        while len(_programs) > MAX_IN_MEMORY:
            _programs.popitem(last=False)
        return found


def forget() -> None:
    """Drop the programs that are in memory."""
    with _lock:
        _programs.clear()


@contextmanager
def _timed(timings: Timings | None) -> Iterator[None]:
    began = time.perf_counter()
    yield
    if timings is not None:
        timings.compile += time.perf_counter() - began


def _load_or_compile(recipe: Recipe, structure: Any, shapes: tuple, settings: tuple, device: Any) -> Program:
    parts = recipe, _nodes(structure), shapes, settings, _hardware(device)
    key = keys.disk_key(*parts) if cache.folder() else None
    stored = cache.load(key) if key else None
    if stored and (loaded := internals.from_bytes(stored, device)):
        executable: Future = Future()
        executable.set_result(loaded)
        return Program(executable, loaded.out_info)
    if next(_traces) % MAX_IN_MEMORY == 0:
        # JAX keeps every function that it traces, for each shape, and has no way to drop only ours.
        jax.clear_caches()
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    with notices.compiling(), jax.default_device(device):
        lowered = trace(recipe, arguments).lower()
    return Program(pool("compile").submit(_compile, lowered, recipe, device, key), lowered.out_info)


def _compile(lowered: Lowered, recipe: Recipe, device: Any, key: str | None) -> Compiled:
    compiled = internals.compile_lowered(lowered, device.platform, recipe.older_generator)
    if key and (content := internals.to_bytes(compiled)):
        cache.store(key, content)
    return compiled


def _nodes(structure: Any) -> tuple:
    """A tree's classes themselves. Its `repr` gives only their names, which several share."""
    if (node := structure.node_data()) is None:
        return ()
    kind, details = node
    return (
        kind.__name__ if kind is type(None) else kind,
        tuple(details) if kind is dict else details,
        *map(_nodes, structure.children()),
    )


def _hardware(device: Any) -> tuple:
    software = () if device.platform == "cpu" else keys.gpu_software()
    return device.platform, device.id, device.device_kind, internals.runtime_version(device), software
