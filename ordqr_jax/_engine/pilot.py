"""Pilot draws, which shape the independence sampler's proposal and judge whether it will do.

The draws come from the sampler itself, in NumPy or compiled, and the little algebra is done here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._numerics.arrays import map_leaves

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# Of the first proposal, which is otherwise normal. It bounds the weights in the tails.
FIRST_HEAVY_SHARE = 0.15
# Draws in a round. Half as many can tell that the first proposal is very good.
DRAWS = 1024
MAX_ROUNDS = 6
# Efficiency is the effective share of the importance draws. A nearly normal proposal must reach the first
# figure, or else it gets heavy tails. Past the second, refitting would cost more than it saves.
NORMAL_EFFICIENCY = 0.8
GOOD_EFFICIENCY = 0.65
# Past these, HMC is safer. Under separation a proposal can reach 0.55 and still miss a tail, which gives
# an sd that is a fifth too small from chains that look converged.
MIN_EFFICIENCY = 0.6
MAX_PARETO_K = 0.7
# Weights this even differ by so little that the shape of their tail is noise.
_EVEN_EFFICIENCY = 0.95
# With a smaller share of its draws allowed by the prior, a proposal does lose efficiency.
_LEAST_ALLOWED = 0.3
_PROBLEMS_AT_ONCE = 256


class Proposal(NamedTuple):
    """`mean + scale @ t`, where `t` is Student-t with probability `heavy_share`, and otherwise normal."""

    mean: Float[Any, "*problems dimension"]
    scale: Float[Any, "*problems dimension dimension"]
    heavy_share: Float[Any, "*problems"]


# `draw(trial, problems, round_number, n_draws)` gives those problems' values of `t`, and their log weights.
Draw = Callable[[Proposal, np.ndarray, int, int], tuple[np.ndarray, ...]]


def degrees_of_freedom(dimension: int) -> int:
    """Tails as heavy as the dimension affords: against a normal target, they lose about a tenth."""
    return 2 * (dimension // 2 + 2)


class Pilot(NamedTuple):
    proposal: Proposal
    efficiency: Float[np.ndarray, " problems"]
    pareto_k: Float[np.ndarray, " problems"]

    def fits_well(self, min_efficiency: Any = MIN_EFFICIENCY) -> Bool[np.ndarray, " problems"]:
        light_tailed = (self.pareto_k <= MAX_PARETO_K) | (self.efficiency >= _EVEN_EFFICIENCY)
        return (self.efficiency >= min_efficiency) & light_tailed


def run_pilot(draw: Draw, first: Proposal) -> Pilot:
    """The best of a few proposals for each problem, each fitted to the draws of the one before."""
    trial, count = map_leaves(np.array, first), len(first.mean)
    best = Pilot(map_leaves(np.array, first), np.zeros(count), np.ones(count))
    active = np.arange(count)
    for round_number in range(MAX_ROUNDS):
        parts = np.array_split(active, -(-len(active) // _PROBLEMS_AT_ONCE))
        active = np.concatenate([_try(draw, trial, best, part, round_number) for part in parts])
        if not len(active):
            break
    return best


@np.errstate(all="ignore")
def judge(proposal: Proposal, log_weights: Float[np.ndarray, "problems draws"]) -> tuple[Pilot, np.ndarray]:
    """The verdict on a proposal from its draws' log weights, and those weights as shares."""
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    # A proposal that the prior rules out is only wasted. It is no sign of a tail that is being missed.
    allowed = np.maximum(np.isfinite(log_weights).mean(axis=1), _LEAST_ALLOWED)
    efficiency = np.nan_to_num(1 / (weights**2).sum(axis=1) / weights.shape[1] / allowed)
    return Pilot(proposal, efficiency, pareto_k(weights)), weights


def _try(draw: Draw, trial: Proposal, best: Pilot, problems: np.ndarray, round_number: int) -> np.ndarray:
    """Judge `trial` on these problems, update it and `best` in place, and give those worth another try."""
    standard, log_weights = draw(trial, problems, round_number, DRAWS if round_number else DRAWS // 2)
    judged, weights = judge(map_leaves(lambda leaf: leaf[problems], trial), log_weights)
    efficiency = judged.efficiency

    better = judged.efficiency + judged.fits_well() > (best.efficiency + best.fits_well())[problems]
    if round_number == 1:
        better[:] = True  # The nearly normal proposal failed its stricter test.
    for old, new in zip((*best.proposal, *best[1:]), (*judged.proposal, *judged[1:]), strict=True):
        old[problems[better]] = new[better]

    size = trial.mean.shape[1]
    # With fewer effective draws than dimensions, the moments are noise.
    hopeful = (efficiency * weights.shape[1] > size) if round_number else (efficiency > 0)
    again = hopeful & ~judged.fits_well(GOOD_EFFICIENCY if round_number else NORMAL_EFFICIENCY)
    if not again.any():
        return problems[again]
    shift, root = _moments(standard[again].astype(float), weights[again])
    problems = problems[again]
    trial.mean[problems] += (trial.scale[problems] @ shift[..., None])[..., 0]
    trial.scale[problems] = trial.scale[problems] @ root
    trial.heavy_share[problems] = 1.0
    return problems


def _moments(
    standard: Float[np.ndarray, "problems draws dimension"], weights: Float[np.ndarray, "problems draws"]
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance root, shrunk to 0 and the identity as far as they are noise."""
    identity = np.eye(standard.shape[2])
    squares = np.einsum("pnd,pnd->pn", standard, standard)
    mean = (weights[:, None] @ standard)[:, 0]
    centred = standard - mean[:, None]
    change = (centred.mT * weights[:, None]) @ centred - identity

    def trust(signal: np.ndarray, noise: np.ndarray) -> Any:
        return np.clip(1 - (weights**2 * noise).sum(axis=1) / (2 * signal), 0.0, 0.9)

    mean *= trust((mean**2).sum(axis=1), squares)[:, None]
    change *= trust((change**2).sum(axis=(1, 2)), squares**2)[:, None, None]
    return mean, np.linalg.cholesky(identity + change)


def pareto_k(weights: Float[np.ndarray, "problems draws"]) -> Float[np.ndarray, " problems"]:
    """The generalised Pareto shape of the largest weights (Zhang and Stephens 2009)."""
    size = int(3 * weights.shape[1] ** 0.5)
    largest = np.sort(weights, axis=1)[:, -size - 1 :]
    excess = largest[:, 1:] - largest[:, :1]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(30 / (np.arange(30) + 0.5))) / (3 * excess[:, size // 4, None])
    shapes = np.log1p(-grid[..., None] * excess[:, None]).mean(axis=2)
    log_likelihood = size * (np.log(-grid / shapes) - shapes - 1)
    shares = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    estimate = (shares * grid).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)
    return np.log1p(-estimate * excess).mean(axis=1)
