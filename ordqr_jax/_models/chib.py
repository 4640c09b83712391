"""The one driver of the marginal likelihood by Chib (1995) and Chib and Jeliazkov (2001, 2005).

The marginal likelihood is the likelihood times the prior over the posterior density, all at the posterior
mean. That density is a product over blocks of parameters. A block's factor is an average over a *reduced
run*, which holds the earlier blocks at the mean. If the block has a Metropolis step, the average is of the
density of arriving at the mean, and it is divided by the chance of leaving it, averaged over the next run.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ordqr_jax._errors import InputError
from ordqr_jax._models.base.method import M
from ordqr_jax._models.base.types import P
from ordqr_jax._runtime.internals import jit_whole_loops

Series = Float[np.ndarray, "chains draws"]

_CHAINS = 4
# The limits on the length of each chain of a reduced run.
_SHORTEST, _LONGEST = 1000, 25_000
_WARMUP_SHARE = 0.15


class Centre(NamedTuple):
    """The posterior mean, and the log of the likelihood times the prior there."""

    point: Any
    # For each block in turn, whether it moves by a Metropolis step.
    is_metropolis: Sequence[bool]
    log_joint: float
    log_joint_se: float = 0.0


class Terms(NamedTuple):
    """One sweep's log terms for each block. Only those next to the last held block need be right."""

    arrivals: Float[Array, " blocks"]
    departures: Float[Array, " blocks"]


class ReducedChain(NamedTuple):
    """`start(key)` gives a state at the centre, and `sweep(state, key)` the next state and its terms."""

    start: Callable[[PRNGKeyArray], Any]
    sweep: Callable[[Any, PRNGKeyArray], tuple[Any, Terms]]


@dataclass(frozen=True)
class Ordinate(ABC, Generic[M, P]):
    """What a family of models tells the driver about its posterior density."""

    # A reduced run is this many times as long as the main run.
    relative_length: ClassVar[float] = 1.0
    # An average that rests on fewer effective terms is refused.
    least_terms: ClassVar[int] = 0

    @abstractmethod
    def centre(self, model: M, problem: P, draws: np.ndarray, seed: int) -> Centre:
        """On the host. A `log_joint` of NaN says that the draws are too few."""

    @abstractmethod
    def reduced_chain(self, model: M, problem: P, point: Any, held: Bool[Array, " blocks"]) -> ReducedChain:
        """Traced: a chain in which the blocks that `held` marks stay at the centre's `point`."""


def log_marginal_likelihood(
    ordinate: Ordinate[M, P],
    model: M,
    problem: P,
    draws: Float[np.ndarray, "chains draws parameters"],
    seed: int,
) -> tuple[float, float]:
    """The estimate and its standard error."""
    problem = jax.device_put(problem)
    point, is_metropolis, estimate, error = ordinate.centre(model, problem, draws, seed)
    if math.isnan(estimate):
        return math.nan, math.nan
    wanted = ordinate.relative_length * draws.shape[0] * draws.shape[1] / _CHAINS
    length, n_blocks = int(np.clip(wanted, _SHORTEST, _LONGEST)), len(is_metropolis)
    for n_held in range(n_blocks + is_metropolis[-1]):
        held = np.arange(n_blocks) < n_held
        arrivals, departures = map(
            np.asarray, _reduced_run(ordinate, model, length, problem, point, held, seed)
        )
        above = [arrivals[..., n_held]] if n_held < n_blocks else []
        below = [departures[..., n_held - 1]] if n_held and is_metropolis[n_held - 1] else []
        if min(map(_effective_terms, above + below)) < ordinate.least_terms:
            raise InputError(
                "Chib's method would rest on too few of these draws to know its own error, as happens with "
                'many or high correlations. Use the method "bridge", or raise sampler.draws.'
            )
        factor, factor_error = log_ratio(above, below)
        # The runs are independent, so their variances add.
        estimate, error = estimate - factor, math.hypot(error, factor_error)
    return estimate, error


@partial(jit_whole_loops, static_argnums=(0, 1, 2))
def _reduced_run(
    ordinate: Ordinate[M, P], model: M, length: int, problem: P, point: Any, held: Array, seed: int
) -> Terms:
    """The terms of each chain and sweep. All the runs share this one program."""
    reduced = ordinate.reduced_chain(model, problem, point, held)

    def chain(key: PRNGKeyArray) -> Terms:
        start_key, sweeps_key = jax.random.split(key)
        keys = jax.random.split(sweeps_key, length + int(_WARMUP_SHARE * length))
        terms = jax.lax.scan(reduced.sweep, reduced.start(start_key), keys)[1]
        return jax.tree.map(lambda series: series[-length:], terms)

    key = jax.random.fold_in(jax.random.key(seed, impl="philox4x32"), held.sum())
    return jax.vmap(chain)(jax.random.split(key, _CHAINS))


def coefficient_blocks(size: int, block_size: int) -> np.ndarray:
    """Each coefficient's block, counted from the last coefficient back.

    Given the latent variables, beta is far tighter than its posterior, so the variance of its averaged
    density grows exponentially with its size. That is why it is taken a few coefficients at a time.
    """
    return np.arange(size)[::-1] // block_size


def coefficient_terms(
    key: PRNGKeyArray, factor: Array, to_centre: Array, blocks: np.ndarray, held: Bool[Array, " blocks"]
) -> tuple[Array, Array]:
    """Noise for a draw of beta that keeps the held blocks at the centre, and each block's log density there.

    `factor` is the lower Cholesky factor of beta's precision, and `to_centre` the standard normal noise
    that leads to the centre. Being triangular, it ties the last coefficients to the last noise alone.
    """
    noise = jnp.where(held[blocks], to_centre, jax.random.normal(key, to_centre.shape, to_centre.dtype))
    densities = jnp.log(jnp.diag(factor)) - (to_centre**2 + math.log(2 * math.pi)) / 2
    return noise, jax.ops.segment_sum(densities, blocks, int(blocks[0]) + 1)


def _effective_terms(series: Series) -> float:
    if not np.isfinite(series.max()):
        return 0.0
    values = np.exp(series - series.max())
    return values.sum() ** 2 / (values**2).sum()


def log_ratio(above: Sequence[Series], below: Sequence[Series]) -> tuple[float, float]:
    """The log of a product of means over another, and its standard error, for series of one run.

    To first order the error is the mean of one series, the signed sum of each term over its own mean. So
    that series' effective sample size accounts for the covariance between terms as well as over time.
    """
    from arviz_stats.base import array_stats

    terms = np.array([*above, *below], float)
    signs = np.array([1.0] * len(above) + [-1.0] * len(below))
    peaks = terms.max(axis=(1, 2), keepdims=True)
    if not np.all(np.isfinite(peaks)):
        return math.nan, math.nan
    values = np.exp(terms - peaks)
    means = values.mean(axis=(1, 2), keepdims=True)
    estimate = float(signs @ (peaks + np.log(means)).ravel())
    influence = np.tensordot(signs, values / means, axes=1)
    if not (sd := influence.std()):
        return estimate, 0.0
    ess = array_stats.ess(influence / sd, chain_axis=0, draw_axis=1, method="mean")
    return estimate, float(sd / np.sqrt(ess))
