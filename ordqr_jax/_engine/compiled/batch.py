"""Runs one function over many lanes, as one compiled program, on every core and device.

A lane is one call of the function: a problem, or one chain on a problem. `width` lanes run in step under
`vmap`, several such groups make a chunk, and the chunks are dealt out to the local devices. Lanes never
communicate, so each device has its own executable; philox keys also fail to compile under `shard_map`.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from ordqr_jax._engine.compiled import devices, executables
from ordqr_jax._engine.compiled.devices import replicate
from ordqr_jax._engine.compiled.executables import Recipe
from ordqr_jax._engine.compiled.plan import Plan, cut
from ordqr_jax._engine.result import Timings

__all__ = ["Chunks", "Plan", "map_lanes", "plan", "replicate"]


def plan(lanes: int, seconds: float, lane_bytes: float, budget: float, cpu_width: int = 1) -> Plan:
    """Cut `lanes`, each taking about `seconds` and `lane_bytes`, to fit a GPU or `budget` bytes of host."""
    device = devices.describe()
    return cut(device, lanes, seconds, lane_bytes, device.budget(budget), cpu_width)


class Chunks:
    """A recipe's lanes, cut into chunks of one shape. Making this starts the compiler, and does not wait."""

    def __init__(
        self, recipe: Recipe, items: Any, index: np.ndarray, lanes: Any, common: Any, timings: Timings | None
    ) -> None:
        self.index, self.lanes, self.common, self.timings = index, lanes, common, timings
        self.size, self.count = recipe.shape.size, recipe.shape.chunks(len(index))
        self.devices = devices.local_devices()[: self.count]
        self.items = [devices.place(items, device) for device in self.devices]
        arguments = (items, *self._own(0), common)
        self.programs = [executables.program(recipe, arguments, device, timings) for device in self.devices]

    def zeros(self, lanes: int, part: Callable[[Any], Any] = lambda results: results) -> Any:
        """Zeros shaped like the results, or a part of them, for this many lanes."""
        shapes = part(self.programs[0].results)
        return jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape[1:]), leaf.dtype), shapes)

    def wait(self) -> None:
        for program in self.programs:
            program.ready(self.timings)

    def lanes_of(self, chunk: int) -> np.ndarray:
        return np.arange(chunk * self.size, min((chunk + 1) * self.size, len(self.index)))

    def _own(self, chunk: int) -> tuple:
        # The last chunk repeats its last lane.
        chosen = np.minimum(chunk * self.size + np.arange(self.size), len(self.index) - 1)
        return jax.tree.map(lambda leaf: leaf[chosen], (self.index, self.lanes))

    def launch(self, chunk: int, common: Any, *state: Any) -> Any:
        """Start a chunk on its device. The results stay there, and may not be finished yet."""
        turn = chunk % len(self.devices)
        arguments = devices.place((*self._own(chunk), common, *state), self.devices[turn])
        with jax.enable_x64(True):
            return self.programs[turn].executable.result()(self.items[turn], *arguments)

    def fetch(self, chunk: int, results: Any) -> Any:
        """A chunk's results in NumPy arrays, without the padding."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(self.index) - chunk * self.size], results)

    def run(self) -> Any:
        self.wait()
        return joined(devices.each_chunk(lambda i: self.fetch(i, self.launch(i, self.common)), self.count))


def joined(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def map_lanes(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    items: Any,
    index: Int[np.ndarray, " lanes"],
    lanes: Any = None,
    common: Any = None,
    *,
    shape: Plan,
    timings: Timings | None = None,
) -> Any:
    """`function(*static, items[index[i]], lanes[i], common)` for each i, stacked in NumPy arrays.

    It runs in float64 mode, and compiles once for each function, `static`, plan and set of shapes. A model
    in `static` reaches the function with numbers for the names of its outcomes and columns.
    """
    return Chunks(Recipe(function, static, shape), items, index, lanes, common, timings).run()
