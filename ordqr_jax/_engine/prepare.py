"""From a design to the batch of problems that a sampler runs on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._engine.methods import default_draws, find_method
from ordqr_jax._engine.sandwich import Units
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Data, GroupLayout, Layout, Method, Model, Problem
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.laws import Normal
from ordqr_jax._runtime.forks import refuse_if_forked

if TYPE_CHECKING:
    from jaxtyping import UInt32

    from ordqr_jax._data import Design

# A weighted row costs about twice an unweighted one, so merging must more than halve the rows.
_MERGE_BELOW = 0.45
_GLANCE = 20_000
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
    names, columns, n_levels = zip(
        *((o.name, o.columns, len(o.levels)) for o in design.outcomes), strict=True
    )
    first = design.outcomes[0]
    groups = tuple(GroupLayout(group.name, group.effects, group.correlated) for group in design.groups)
    extras = first.scale_columns, first.nominal_columns
    return Layout(names, columns, n_levels, *extras, design.survey is not None, groups)


def units_of(design: Design) -> Units | None:
    """The clusters whose scores make a sandwich, if the design asks for one."""
    if (survey := design.survey) is None:
        return None
    # Without any part of a design, the weights are frequencies and each case is its own cluster.
    counts = not (survey.settings._columns or survey.settings.subset)
    return Units(survey.cluster, survey.stratum, survey.n_clusters, survey.population, counts)


def data_of(design: Design) -> Data:
    y = np.stack([outcome.codes for outcome in design.outcomes], axis=1)
    x = tuple(outcome.x[None] for outcome in design.outcomes)
    return Data(x, y[None], design.weights[None], tuple(group.codes for group in design.groups))


def draws_bytes(batch: Batch, chains: int, draws: int) -> int:
    return 8 * len(batch.streams) * chains * draws * len(batch.model.names)


def check_memory(batch: Batch, sampler: Sampler, method: Method) -> None:
    draws = sampler.draws or default_draws(method, batch.model, sampler.chains)
    needed = draws_bytes(batch, sampler.chains, draws)
    if method.latent:
        needed += 16 * len(batch.streams) * sampler.chains * batch.n_rows
    if needed > sampler.memory_gb * 1e9:
        raise InputError(
            f"{len(batch.streams):,} fit(s) of {sampler.chains:,} chains and {draws:,} draws need "
            f"{needed / 1e9:,.1f} GB, and the budget is {sampler.memory_gb:g} GB. "
            "Lower sampler.chains, sampler.draws or the number of quantiles, or raise sampler.memory_gb."
        )


def prepare(
    model: Model,
    data: Data,
    quantiles: Sequence[float | None],
    prior: Prior,
    sampler: Sampler,
    replications: Sequence[int] | None = None,
) -> Batch:
    """One problem for each quantile, or for each data set in a stack, numbered by `replications`."""
    latent = find_method(model, sampler.method).latent
    if reason := model.undefined.get(sampler.method):
        raise InputError(reason)
    if not model.on_host:
        refuse_if_forked()
    if latent:
        data = _repeat_rows(data, sampler)
    elif replications is None:
        data = _merge_rows(data)
    heavy = np.linalg.norm(data.weights, axis=1).max() > _FLOAT32_WEIGHT_NORM
    double = sampler.precision == "float64" or (sampler.precision == "auto" and heavy)
    fractions = np.array(quantiles, float)
    problem = model.problem(data, fractions, prior, np.float64 if double else np.float32, latent)
    if latent and sampler.precision == "auto" and not double and _has_uneven_prior(problem):
        problem = model.problem(data, fractions, prior, np.float64, latent)
    # A stream is named by the quantile itself, so a quantile draws the same alone as in any sweep.
    names = np.broadcast_arrays(
        0 if replications is None else replications, np.nan_to_num(fractions) * 1e9 + 0.5
    )
    return Batch(model, problem, np.stack(names, axis=1).astype(np.uint32), data.y.shape[1])


def _has_uneven_prior(problem: Problem) -> bool:
    precisions = (prior.precision for prior in _normal_priors(problem) if prior.mean.size)
    return any(np.linalg.cond(precision).max() > _FLOAT32_CONDITION for precision in precisions)


def _normal_priors(tree: Any) -> Iterator[Normal]:
    if isinstance(tree, Normal):
        yield tree
    elif isinstance(tree, tuple):
        for part in tree:
            yield from _normal_priors(part)


def _take(data: Data, chosen: np.ndarray, weights: np.ndarray) -> Data:
    groups = tuple(codes[chosen] for codes in data.groups)
    return Data(tuple(x[:, chosen] for x in data.x), data.y[:, chosen], weights[None], groups)


def _merge_rows(data: Data) -> Data:
    """Equal rows of one data set become one row with a weight, if that pays."""
    columns = [column for block in (*data.x, data.y) for column in block[0].T] + list(data.groups)
    # A column of measurements alone shows that few rows are equal, at a small part of the cost.
    if any(len(np.unique(column[:_GLANCE])) == _GLANCE for column in columns):
        return data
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
