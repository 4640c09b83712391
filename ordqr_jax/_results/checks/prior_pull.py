"""How far a part of the prior has moved the estimates, from the draws alone.

Taking a small part `f` out of the log posterior moves a mean by minus its covariance with `f`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ordqr_jax._engine.prepare import Batch
from ordqr_jax._engine.score import in_blocks, to_positions
from ordqr_jax._models.base import Model, Problem
from ordqr_jax._numerics.arrays import select

# A move of this many posterior sds is worth a warning.
NOTICEABLE = 0.25
_DRAWS = 2000


def prior_warnings(batch: Batch, index: int, draws: np.ndarray) -> list[str]:
    model, flat = batch.model, draws.reshape(-1, draws.shape[-1])
    flat = flat[:: max(1, len(flat) // _DRAWS)]
    if not model.weighs_prior or not np.isfinite(flat).all():
        return []
    if model.on_host:
        problem = select(batch.problem, index)
        positions = to_positions(batch, flat[None], np.array([index]))[0]
        default, unscaled = _log_priors(model, problem, positions)
    else:
        default, unscaled = (
            part if part is None else part[0] for part in in_blocks(_at, batch, flat[None], np.array([index]))
        )
    found = []
    if moved := _moved(model, flat, default):
        found.append(
            f"The default prior moves {moved}, as the data say little there. State a prior of your own, and "
            "check that your conclusions hold under a wider and a narrower one."
        )
    if (moved := _moved(model, flat, unscaled)) and model.blocks.get("sigma"):
        found.append(
            f"With fixed cut-points, prior.beta_cov does not scale with sigma, and so moves {moved}. That "
            "changes the share of rows predicted between the fixed cut-points. To avoid it, leave out "
            "beta_cov, or fixed_cutpoints."
        )
    elif moved:
        found.append(
            f"prior.beta_cov does not scale with the error's width, and so moves {moved}. "
            "To avoid it, leave out beta_cov."
        )
    return found


def _log_priors(model: Model, problem: Problem, positions: Any) -> tuple[Any, Any]:
    return model.default_log_prior(problem, positions), model.unscaled_log_prior(problem, positions)


def _at(model: Model, problem: Problem, parameters: Any, common: None) -> tuple[Any, Any]:
    import jax

    return _log_priors(model, problem, jax.vmap(model.position, (None, 0))(problem, parameters))


def _moved(model: Model, draws: np.ndarray, log_prior: Any) -> str | None:
    """The parameters that this part of the prior moves noticeably, as a phrase."""
    if log_prior is None:
        return None
    with np.errstate(all="ignore"):
        standard = (draws - draws.mean(axis=0)) / draws.std(axis=0)
        moves = np.abs(np.nan_to_num((log_prior - log_prior.mean()) @ standard / len(draws)))
    order = [i for i in np.argsort(-moves) if moves[i] > NOTICEABLE]
    if not order:
        return None
    names = ", ".join(model.names[i] for i in order[:4]) + f" and {len(order) - 4} more" * (len(order) > 4)
    return f"{names} by {'up to' if len(order) > 1 else 'about'} {moves[order[0]]:.1f} posterior sds"
