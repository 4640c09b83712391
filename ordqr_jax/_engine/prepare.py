"""From a design to the batch of problems that a sampler runs on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from ordqr_jax._data import Design
from ordqr_jax._engine.compiled.hamiltonian import Hmc, Nuts
from ordqr_jax._engine.compiled.independence import Independence
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Data, Layout, Method, Model, Problem
from ordqr_jax._models.prior import Prior
from ordqr_jax.kernels._base import Normal

# A weighted row costs about twice an unweighted one, so merging must more than halve the rows.
_MERGE_BELOW = 0.45
# Rounding of 1e-7 in each row, times the weights' norm, must stay near 1e-3 in the log likelihood.
_FLOAT32_WEIGHT_NORM = 1e4
# Gibbs kernels add the prior's precision to the data's. Past this condition number, float32 loses the data.
_FLOAT32_CONDITION = 1e5


class Batch(NamedTuple):
    """Problems of one shape, each with the two numbers that name its random stream."""

    model: Model
    problem: Problem
    streams: UInt32[np.ndarray, "problems 2"]
    n_rows: int


def layout_of(design: Design) -> Layout:
    return Layout(*zip(*((o.name, o.columns, len(o.levels)) for o in design.outcomes), strict=True))


def data_of(design: Design) -> Data:
    y = np.stack([outcome.codes for outcome in design.outcomes], axis=1)
    return Data(tuple(outcome.x[None] for outcome in design.outcomes), y[None], design.weights[None])


def find_method(model: Model, name: str) -> Method:
    """The sampler of that name. "auto" gives the model's default, or else the one that is tried first."""
    methods = {"independence": Independence(), "hmc": Hmc(), "nuts": Nuts(), **model.methods}
    if name == "auto":
        return methods[model.default_method or "independence"]
    if name not in methods:
        if name in model.undefined:
            raise InputError(model.undefined[name])
        raise InputError(f"This model has no sampler {name!r}. The choices are: auto, {', '.join(methods)}.")
    return methods[name]


def prepare(
    model: Model,
    data: Data,
    quantiles: Sequence[float | None],
    prior: Prior,
    sampler: Sampler,
    replications: Sequence[int] | None = None,
) -> Batch:
    """One problem for each quantile level, or for each data set in a stack, numbered by `replications`."""
    latent = find_method(model, sampler.method).latent
    if latent:
        data = _repeat_rows(data, sampler)
    elif replications is None:
        data = _merge_rows(data)
    heavy = np.linalg.norm(data.weights, axis=1).max() > _FLOAT32_WEIGHT_NORM
    double = sampler.precision == "float64" or (sampler.precision == "auto" and heavy)
    levels = np.array(quantiles, float)
    problem = model.problem(data, levels, prior, np.float64 if double else np.float32, latent)
    if latent and sampler.precision == "auto" and not double and _has_uneven_prior(problem):
        problem = model.problem(data, levels, prior, np.float64, latent)
    # A stream is named by the level itself, so a level draws the same alone as in any sweep.
    names = np.broadcast_arrays(
        0 if replications is None else replications, np.nan_to_num(levels) * 1e9 + 0.5
    )
    return Batch(model, problem, np.stack(names, axis=1).astype(np.uint32), data.y.shape[1])


def _has_uneven_prior(problem: Problem) -> bool:
    parts = jax.tree.leaves(problem, is_leaf=lambda part: isinstance(part, Normal))
    precisions = (part.precision for part in parts if isinstance(part, Normal) and part.mean.size)
    return any(np.linalg.cond(precision).max() > _FLOAT32_CONDITION for precision in precisions)


def _take(data: Data, chosen: np.ndarray, weights: np.ndarray) -> Data:
    return Data(tuple(x[:, chosen] for x in data.x), data.y[:, chosen], weights[None])


def _merge_rows(data: Data) -> Data:
    """Equal rows of one data set become one row with a weight, if that pays."""
    columns = [column for block in (*data.x, data.y) for column in block[0].T]
    digest = np.zeros(data.y.shape[1], np.uint64)
    for column in columns:
        digest = (digest ^ column.astype(float).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(32)
    _, first, group = np.unique(digest, return_index=True, return_inverse=True)
    unweighted = np.all(data.weights == 1)
    if len(first) > (_MERGE_BELOW if unweighted else 0.9) * len(digest):
        return data
    if not all(np.array_equal(column[first][group], column) for column in columns):
        return data
    return _take(data, first, np.bincount(group, data.weights[0]))


def _repeat_rows(data: Data, sampler: Sampler) -> Data:
    """Each row as often as its weight says, since each copy has latent variables of its own."""
    if np.all(data.weights == 1):
        return data
    remedy = 'Use sampler.method "independence" or "hmc", which take any weights.'
    if len(data.weights) > 1 or np.any(data.weights % 1):
        raise InputError(f"A Gibbs sampler needs whole-number weights, the same for every fit. {remedy}")
    total = data.weights.sum()
    if 32 * total * sum(x.shape[2] + 4 for x in data.x) > sampler.memory_gb * 1e9:
        raise InputError(f"A Gibbs sampler needs a row for each of the {total:,.0f} counted cases. {remedy}")
    chosen = np.repeat(np.arange(data.y.shape[1]), data.weights[0].astype(int))
    return _take(data, chosen, np.ones(len(chosen)))
