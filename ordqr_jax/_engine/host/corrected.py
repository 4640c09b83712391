"""The log likelihood at a posterior's draws, from a stand-in that exact values check and correct.

DIC and the marginal likelihood are averages over thousands of points, so the stand-in's errors reach them
almost only through their mean. Enough points are scored exactly to find that mean closely.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._engine.host.accuracy import farthest
from ordqr_jax._engine.host.approximation import cubic_around
from ordqr_jax._engine.host.target import Target
from ordqr_jax._likelihood.stand_in import StandIn

if TYPE_CHECKING:
    from jaxtyping import Float

    Positions = Float[np.ndarray, "points dimension"]

# The errors' mean is found to the first figure, from at least so many points, if their sd is below the last.
PRECISION, _LEAST_CHECKED, _MOST_ERROR = 0.002, 32, 0.05


@np.errstate(all="ignore")
def stand_in_for(target: Target, draws: Positions) -> StandIn | None:
    """For one problem. None if the draws are too few or too alike to place it."""
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
        return cubic_around(target, draws.mean(axis=0)[None], root[None])
    except np.linalg.LinAlgError:
        return None


@np.errstate(all="ignore")
def corrected(target: Target, stand_in: StandIn, positions: Positions) -> Float[np.ndarray, " points"] | None:
    """The first value and the far ones are exact. None if the stand-in is not close enough."""
    values, squares = (each[0] for each in target.approximate(stand_in, positions[None]))
    is_near = (squares < farthest(positions.shape[1])) & np.isfinite(values)
    is_near[0] = False
    near = np.random.default_rng(0).permutation(np.flatnonzero(is_near))

    def exact(chosen: np.ndarray) -> np.ndarray:
        return target.log_likelihood(positions[None, chosen])[0] if len(chosen) else np.zeros(0)

    errors, wanted = np.zeros(0), _LEAST_CHECKED
    while len(errors) < wanted:
        if wanted > len(near):
            return None
        chosen = near[len(errors) : wanted]
        errors = np.append(errors, exact(chosen) - values[chosen])
        if not errors.std() < _MOST_ERROR:
            return None
        wanted = math.ceil(errors.var() / PRECISION**2)
    values[near] += np.append(errors, np.full(len(near) - len(errors), errors.mean()))
    values[~is_near] = exact(np.flatnonzero(~is_near))
    return values
