"""The log density at given points, for whole batches: what DIC and the marginal likelihood are made of."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ordqr_jax._engine.compiled.batch import map_lanes, plan, replicate
from ordqr_jax._engine.prepare import Batch
from ordqr_jax._models.base import Model, Problem

_BLOCK = 256
_BUDGET = 1e9

Points = Float[np.ndarray, "problems points size"]


def _positions(model: Model, problem: Problem, parameters: Array, common: None) -> Array:
    return jax.vmap(model.position, (None, 0))(problem, parameters)


def _scores(model: Model, problem: Problem, positions: Array, common: None) -> tuple[Array, Array]:
    return model.log_likelihoods(problem, positions), jax.vmap(model.log_prior, (None, 0))(problem, positions)


def _in_blocks(function: Callable, batch: Batch, points: Points, problems: np.ndarray) -> Any:
    n, size = points.shape[1:]
    blocks = np.pad(points, [(0, 0), (0, -n % _BLOCK), (0, 0)], mode="edge").reshape(-1, _BLOCK, size)
    index = np.repeat(problems, len(blocks) // len(problems))
    # One plan for any number of points, so that every caller shares the program.
    shape = plan(16, 2e-9 * _BLOCK * batch.n_rows, 256 * batch.n_rows + 2**21, _BUDGET)
    result = map_lanes(function, (batch.model,), replicate(batch.problem), index, blocks, shape=shape)
    return jax.tree.map(lambda leaf: leaf.reshape(len(problems), -1, *leaf.shape[2:])[:, :n], result)


def to_positions(batch: Batch, parameters: Points, problems: np.ndarray) -> Points:
    """The samplers' coordinates for `parameters[i]`, which belong to problem `problems[i]`."""
    return _in_blocks(_positions, batch, parameters, problems)


def score(batch: Batch, positions: Points, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood and the log prior at `positions[i]`, which belong to problem `problems[i]`."""
    return _in_blocks(_scores, batch, positions, problems)
