"""DIC, and the log marginal likelihood by bridge sampling, from the draws of any sampler."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._engine.host.corrected import PRECISION
from ordqr_jax._engine.prepare import Batch
from ordqr_jax._engine.score import score, score_one, shortcut, to_positions
from ordqr_jax._likelihood.stand_in import StandIn
from ordqr_jax._models.base import SimulationError
from ordqr_jax._numerics.arrays import log_sum_exp, select
from ordqr_jax._results.checks.diagnostics import mean_ess

if TYPE_CHECKING:
    from jaxtyping import Float

# More draws than this are thinned, as the errors are by then far below any difference that matters.
_MOST_DRAWS = 16_000
_LEAST_KEPT_IN_CHAIN = 100
# Means that lose this much log likelihood do not stand for the posterior.
_OFF_RIDGE = 1.0
_NEAREST_SHARE = 0.1


class Scored(NamedTuple):
    """One problem's draws, with the log densities there."""

    positions: Float[np.ndarray, "chains draws dimension"]
    log_likelihood: Float[np.ndarray, "chains draws"]
    log_prior: Float[np.ndarray, "chains draws"]
    log_likelihood_at_mean: float
    error: SimulationError
    stand_in: StandIn | None


def centre(batch: Batch, problem: int, draws: Float[np.ndarray, "chains draws parameters"]) -> np.ndarray:
    """The posterior means, unless they fall off the curved ridge that a link's shapes make.

    There they can fit far worse than any draw. The centre is then the mean, in the samplers' coordinates, of
    the draws whose shapes are nearest to the shapes' means.
    """
    means, which = draws.mean(axis=(0, 1)), np.array([problem])
    positions = to_positions(batch, np.vstack([means, *draws])[None], which)[0]
    shapes = positions[1:, -batch.model.n_shapes :]
    distances = ((shapes - shapes.mean(axis=0)) ** 2).sum(axis=1)
    middle = positions[1:][distances <= np.quantile(distances, _NEAREST_SHARE)].mean(axis=0)
    at_means, at_middle = score(batch, np.array([[positions[0], middle]]), which)[0][0]
    if at_means > at_middle - _OFF_RIDGE:
        return means
    # A model with shapes draws no parameter, and so needs no key.
    no_key: Any = None
    return np.asarray(batch.model.report(select(batch.problem, problem), middle, no_key))


def score_draws(
    batch: Batch,
    problem: int,
    draws: Float[np.ndarray, "chains draws parameters"],
    mean: Float[np.ndarray, " parameters"],
    error: SimulationError,
) -> Scored:
    kept = draws[: _MOST_DRAWS // _LEAST_KEPT_IN_CHAIN]
    kept = kept[:, :: math.ceil(kept.shape[0] * kept.shape[1] / _MOST_DRAWS)]
    positions = to_positions(batch, np.vstack([mean, *kept])[None], np.array([problem]))[0]
    stand_in = shortcut(batch, problem, positions[1:])
    log_likelihood, log_prior = score_one(batch, problem, positions, stand_in)
    shape = kept.shape[:2]
    return Scored(
        positions[1:].reshape(*shape, -1),
        log_likelihood[1:].reshape(shape),
        log_prior[1:].reshape(shape),
        float(log_likelihood[0]),
        error,
        stand_in,
    )


def dic(scored: Scored) -> dict[str, float]:
    """The deviance is that at the `centre`: as a rule, the means of the parameters as they are reported."""
    deviance = -2 * (scored.log_likelihood_at_mean + scored.error.shift)
    p_d = 2 * (scored.log_likelihood_at_mean - float(scored.log_likelihood.mean()))
    return {"dic": deviance + 2 * p_d, "p_d": p_d, "deviance": deviance}


def bridge(batch: Batch, problem: int, scored: Scored, seed: int) -> tuple[float, float]:
    """Meng and Wong's (1996) estimate, with Fruehwirth-Schnatter's (2004) standard error.

    The first half of each chain shapes a normal proposal and the second half is bridged to it, because
    using the same draws for both would bias the estimate.
    """
    _, length, size = scored.positions.shape
    training = scored.positions[:, : length // 2].reshape(-1, size)
    if len(np.unique(training[:, 0])) < 2 * size + 8 or length < 8:
        return math.nan, math.nan
    mean, root = training.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(training.T)))

    def log_proposal(standard: np.ndarray) -> np.ndarray:
        return -((standard**2).sum(axis=-1) + size * np.log(2 * np.pi)) / 2 - np.log(np.diag(root)).sum()

    held = (scored.positions[:, length // 2 :] - mean) @ np.linalg.inv(root).T
    at_draws = (scored.log_likelihood + scored.log_prior)[:, length // 2 :] - log_proposal(held)
    standard = np.random.default_rng([seed, *batch.streams[problem]]).normal(size=(at_draws.size, size))
    log_density = np.add(*score_one(batch, problem, mean + standard @ root.T, scored.stand_in))
    at_proposals = np.where(np.isfinite(log_density), log_density, -np.inf) - log_proposal(standard)

    # The draws count for their effective number.
    log_odds = np.log(min(mean_ess(at_draws[None])[0], at_draws.size) / at_draws.size)
    estimate = float(np.median(at_draws))
    for _ in range(200):
        above = -np.logaddexp(log_odds, estimate - at_proposals)
        below = -np.logaddexp(log_odds + at_draws - estimate, 0)
        change = log_sum_exp(above) - log_sum_exp(below)
        estimate += change
        if abs(change) < 1e-9:
            break
    on_proposals, on_draws = np.exp(above + log_odds), np.exp(below)
    variance = on_proposals.var() / on_proposals.mean() ** 2 / on_proposals.size
    variance += on_draws.var() / on_draws.mean() ** 2 / mean_ess(on_draws[None])[0]
    variance += PRECISION**2 * (scored.stand_in is not None)
    return float(estimate + scored.error.shift), float(np.sqrt(variance + scored.error.se**2))
