"""The log density at given points, for whole batches: what DIC and the marginal likelihood are made of."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._engine.host.corrected import corrected, stand_in_for
from ordqr_jax._engine.host.regression import nearly_exact, target_of
from ordqr_jax._engine.prepare import Batch
from ordqr_jax._likelihood.stand_in import StandIn
from ordqr_jax._models.base import Model, Problem
from ordqr_jax._numerics.arrays import for_points, subset

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    Points = Float[np.ndarray, "problems points size"]

_BLOCK = 256
_BUDGET = 1e9
# Past this many seconds of one core's work in NumPy, a compiled program is finished sooner.
_MOST_HOST_SECONDS = 5.0
# Past this many for a whole batch, a corrected stand-in does most of the scoring, up to this dimension.
_MOST_EXACT_SECONDS, _MOST_DIMENSIONS = 1.0, 40


def _positions(model: Model, problem: Problem, parameters: Array, common: None) -> Array:
    import jax

    return jax.vmap(model.position, (None, 0))(problem, parameters)


def _scores(model: Model, problem: Problem, positions: Array, common: None) -> tuple[Array, Array]:
    import jax

    return model.log_likelihoods(problem, positions), jax.vmap(model.log_prior, (None, 0))(problem, positions)


def in_blocks(function: Callable, batch: Batch, points: Points, problems: np.ndarray) -> Any:
    """Compiled: `function(model, problem, block of points, None)` over `points[i]` of `problems[i]`."""
    import jax

    from ordqr_jax._engine.compiled.batch import map_lanes, plan, replicate

    n, size = points.shape[1:]
    blocks = np.pad(points, [(0, 0), (0, -n % _BLOCK), (0, 0)], mode="edge").reshape(-1, _BLOCK, size)
    index = np.repeat(problems, len(blocks) // len(problems))
    # One plan for any number of points, so that every caller shares the program.
    shape = plan(16, 2e-9 * _BLOCK * batch.n_rows, 256 * batch.n_rows + 2**21, _BUDGET)
    result = map_lanes(function, (batch.model,), replicate(batch.problem), index, blocks, shape=shape)
    return jax.tree.map(lambda leaf: leaf.reshape(len(problems), -1, *leaf.shape[2:])[:, :n], result)


def to_positions(batch: Batch, parameters: Points, problems: np.ndarray) -> Points:
    """The samplers' coordinates for `parameters[i]`, which belong to problem `problems[i]`."""
    if not batch.model.on_host:
        return in_blocks(_positions, batch, parameters, problems)
    with np.errstate(all="ignore"):
        return batch.model.position(for_points(subset(batch.problem, problems)), parameters)  # type: ignore[return-value, arg-type]


def host_seconds(batch: Batch, points: int) -> float:
    """What scoring so many points exactly takes NumPy on one core."""
    model: Any = batch.model
    return (
        1e-9
        * points
        * (model.host_cost(batch.problem) if model.by_values else model.likelihood.cost * batch.n_rows)
    )


def shortcut(batch: Batch, problem: int, draws: Float[np.ndarray, "points dimension"]) -> StandIn | None:
    """A stand-in for `score_one` around these positions, if scoring them all exactly would take long."""
    model = batch.model
    if not model.on_host or model.by_values or model.n_shapes or draws.shape[1] > _MOST_DIMENSIONS:
        return None
    if len(batch.streams) * host_seconds(batch, len(draws)) < _MOST_EXACT_SECONDS:
        return None
    return stand_in_for(target_of(model, batch.problem, batch.streams, 0)[[problem]], draws)


def score_one(
    batch: Batch, problem: int, positions: Float[np.ndarray, "points dimension"], stand_in: StandIn | None
) -> tuple[np.ndarray, np.ndarray]:
    """`score` for one problem, at points from about its posterior. The first value is always exact."""
    if stand_in is not None:
        target = target_of(batch.model, batch.problem, batch.streams, 0)[[problem]]
        if (values := corrected(target, stand_in, positions)) is not None:
            with np.errstate(all="ignore"):
                return values, target.log_prior(positions[None])[0]
    log_likelihood, log_prior = score(batch, positions[None], np.array([problem]))
    return log_likelihood[0], log_prior[0]


def score(batch: Batch, positions: Points, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood and the log prior at `positions[i]`, which belong to problem `problems[i]`."""
    model = batch.model
    if not model.by_values and (
        not model.on_host or host_seconds(batch, positions.shape[1]) > _MOST_HOST_SECONDS
    ):
        return in_blocks(_scores, batch, positions, problems)
    target = target_of(model, batch.problem, batch.streams, 0)[problems]
    with np.errstate(all="ignore"):
        if model.by_values:
            values = [nearly_exact(target[[i]], own) for i, own in enumerate(positions)]
            return np.array(values), target.log_prior(positions)
        return target.log_likelihood(positions), target.log_prior(positions)
