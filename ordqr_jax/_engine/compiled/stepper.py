"""One method's compiled programs on one batch, with the sizes that suit the device."""

import math
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np

from ordqr_jax._engine.compiled import devices, programs
from ordqr_jax._engine.compiled.batch import Chunks
from ordqr_jax._engine.compiled.chains import Chains
from ordqr_jax._engine.compiled.executables import Recipe
from ordqr_jax._engine.compiled.plan import Work, schedule
from ordqr_jax._engine.prepare import Batch
from ordqr_jax._engine.result import Timings
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Gaussian, Method

# Pilots are numbered after any chain, with room for each round's lanes.
_FIRST_PILOT = 2**24
_PILOTS_IN_ROUND = 2**12
# A GPU runs a whole chunk however few lanes are in use, so a fallback's is sized for this share of the batch.
_FALLBACK_SHARE = 1 / 8


def work_of(batch: Batch, method: Method, chains: int, draws: int) -> Work:
    leaves = jax.tree.leaves(batch.problem)
    shared = sum(leaf.nbytes for leaf in leaves if len(leaf) == 1)
    own = sum(leaf.nbytes // len(leaf) for leaf in leaves if len(leaf) > 1)
    sizes = len(batch.streams), chains, draws, batch.n_rows, len(batch.model.names)
    return Work(*sizes, shared, own, method.block, method.cost, method.latent)


class Stepper:
    def __init__(
        self,
        batch: Batch,
        items: tuple,
        method: Method,
        sampler: Sampler,
        seed: int,
        timings: Timings,
        is_fallback: bool = False,
    ) -> None:
        self.batch, self.items, self.seed, self.timings = batch, items, np.int64(seed), timings
        self.warmup = method.warmup if sampler.warmup is None else sampler.warmup
        # Sizes come from the whole batch, so that they do not depend on which problems this method gets.
        device = devices.describe()
        work = work_of(batch, method, sampler.chains, self.warmup + (sampler.draws or method.draws))
        if is_fallback and not device.is_cpu:
            work = work._replace(problems=math.ceil(work.problems * _FALLBACK_SHARE))
        self.schedule = schedule(work, device, sampler.memory_gb * 5e8)
        if device.memory and self.schedule.resident_bytes > device.memory:
            raise InputError(
                f"The data and the chains' states need {self.schedule.resident_bytes / 1e9:,.1f} GB on a "
                f"device that has {device.memory / 1e9:,.1f}. Use fewer chains or quantiles."
            )
        has_own_block = any(field.name == "block" for field in fields(method))
        self.method = replace(method, block=self.schedule.block) if has_own_block else method  # type: ignore[call-arg]
        self.static = (batch.model, self.method)

    def tune(self) -> tuple[Gaussian, np.ndarray, Any]:
        """For every problem: the Laplace approximation, whether its mode was found, and the tuning."""
        everything = np.arange(len(self.batch.streams))
        recipe = Recipe(programs.tune, self.static, self.schedule.tuning, older_generator=True)
        chunks = Chunks(recipe, self.items, everything, None, self.seed, self.timings)
        if not chunks.programs[0].executable.done():
            # The chains' program is traced while this one compiles.
            self.chains(chunks.zeros(len(everything))[2], everything[:1], np.arange(1), 0, 0)
        return chunks.run()

    def retune(self, problems: np.ndarray, laplace: Gaussian) -> Any:
        """The tuning of these problems, whose modes are known."""
        recipe = Recipe(programs.retune, self.static, self.schedule.tuning, older_generator=True)
        return Chunks(recipe, self.items, problems, laplace, self.seed, self.timings).run()

    def chains(
        self, tuning: Any, problems: np.ndarray, numbers: np.ndarray, steps: int, warmup: int
    ) -> Chains:
        """The chains with these numbers on each of these problems. `tuning` covers the whole batch."""
        capacity = self.schedule.capacity
        static, shape = (*self.static, capacity), self.schedule.sampling
        recipe = Recipe(
            programs.advance, static, shape, programs.start, older_generator=self.method.uses_gradients
        )
        items = (*self.items, devices.replicate(tuning))
        index, numbers = np.repeat(problems, len(numbers)), np.tile(numbers, len(problems))
        like_segment = programs.Segment(*np.zeros(4, np.int64))
        chunks = Chunks(recipe, items, index, numbers, like_segment, self.timings)
        return Chains(chunks, self.seed, capacity, steps, warmup)

    def pilot_draws(
        self, trial: Any, problems: np.ndarray, round_number: int, n_draws: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The independence sampler's standardised proposals and their log weights, from its own program."""
        first = _FIRST_PILOT + round_number * _PILOTS_IN_ROUND
        chains = self.chains(trial, problems, first + np.arange(math.ceil(n_draws / self.method.block)), 1, 0)
        chains.advance()
        state = chains.states()
        standard = state.standard.reshape(len(problems), -1, state.standard.shape[-1])
        return standard[:, :n_draws], state.log_weights.reshape(len(problems), -1)[:, :n_draws]
