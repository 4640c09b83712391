"""One problem's log density and its gradient, in NumPy, for any link.

A row's log probability depends on a few inputs, each linear in the likelihood's point. So one difference for
each input gives the whole gradient. It need only be close: HMC's test uses the exact density.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._engine.host.target import Target
from ordqr_jax._likelihood.ordinal import Inputs
from ordqr_jax._likelihood.rows import Span

if TYPE_CHECKING:
    from jaxtyping import Float

# The difference in an input, in error sds if it is an edge, and in a position.
_INPUT_STEP, _POSITION_STEP = 3e-4, 1e-7


def _levels_and_weights(target: Target) -> list[np.ndarray]:
    span = Span.of(target.problem.rows)
    return [np.tile(leaf[0], span.x.shape[-2]) for leaf in (span.level, span.weights)]


def loadings_of(target: Target) -> Float[np.ndarray, "inputs size rows"]:
    """From a flat point to each row's two edges less its predictor, and then to any log scale and shapes."""
    likelihood, level = target.model.likelihood, _levels_and_weights(target)[0]
    size = target.points(target.model.start(target.for_points)).shape[-1]
    basis = likelihood.unflatten(np.eye(size)[None])
    mean, lower, upper, log_scale, shape = likelihood.inputs(Span.of(target.problem.rows), basis, end=0.0)
    inputs = [lower - mean, upper - mean, *([] if log_scale is None else [log_scale]), *shape]
    loadings = np.stack([np.broadcast_to(each, mean.shape).reshape(size, -1) for each in inputs])
    loadings[:2] *= np.array([level > 0, level < likelihood.n_levels - 1])[:, None]
    return loadings


class Gradient:
    def __init__(self, target: Target) -> None:
        self.target, self.likelihood, self.loadings = target, target.model.likelihood, loadings_of(target)
        level, self.weights = _levels_and_weights(target)
        count, dtype = len(self.loadings), self.loadings.dtype
        # Both edges move outwards, so that no bin is turned inside out.
        spread = np.ravel(self.likelihood.link.spread(target.problem.quantile))[0]
        self.steps = _INPUT_STEP * np.array([-spread, spread] + [1] * (count - 2))
        self.shifts = np.zeros((count, count + 1, 1, len(level)), dtype)
        self.shifts[:, 1:] = np.diag(self.steps)[..., None, None]
        self.shifts[0, ..., level == 0] = -np.inf
        self.shifts[1, ..., level == self.likelihood.n_levels - 1] = np.inf

    @property
    def nanoseconds(self) -> float:
        """A rough figure, for one position."""
        return 1.5 * self.shifts[0].size * self.likelihood.cost + 0.2 * self.loadings.size

    def __call__(self, positions: Float[np.ndarray, "points dimension"]) -> tuple[np.ndarray, np.ndarray]:
        count, size = positions.shape
        nearby = (positions[:, None] + _POSITION_STEP * np.eye(size + 1, size, -1)).reshape(1, -1, size)
        points = self.target.points(nearby).reshape(count, size + 1, -1)
        priors = self.target.log_prior(nearby).reshape(count, -1)
        totals, slopes = self._of_points(points[:, 0])
        values = (points @ slopes[..., None])[..., 0] + priors
        return totals + priors[:, 0], (values[:, 1:] - values[:, :1]) / _POSITION_STEP

    def _of_points(self, points: Float[np.ndarray, "points size"]) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood, and its gradient by the flat point."""
        dtype = self.loadings.dtype
        lower, upper, *rest = (points.astype(dtype) @ self.loadings)[:, None] + self.shifts
        log_scale = rest.pop(0) if self.likelihood.n_scale else None
        inputs = Inputs(np.zeros((), dtype), lower, upper, log_scale, tuple(rest))
        values = self.likelihood.log_probabilities(inputs, self.target.problem.quantile) * self.weights
        slopes = (values[1:] - values[0]) @ self.loadings.mT
        return values[0].sum(axis=1, dtype=float), (slopes / self.steps[:, None, None]).sum(axis=0)
