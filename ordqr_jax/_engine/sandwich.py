"""Intervals that allow for a survey's design, or for a wrong likelihood (Williams and Savitsky 2021).

The draws of the weighted posterior are stretched about their mean, in the samplers' coordinates, so that
their covariance is `V (J + P) V`. `V` is their own covariance, which is steadier than the inverse of the
asymmetric Laplace's curvature. `J` is the design's variance of the weighted scores. `P` is the prior's
curvature, so that a parameter on which the data are silent keeps its prior's width.

A link's shapes curve the posterior, so that `V` is far wider than the curvature at any one point implies.
There `V` is stretched by the ratio of `J + P` to the expected curvature at the same point.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from ordqr_jax._numerics import differences

if TYPE_CHECKING:
    from jaxtyping import Float, Int


# The spacing of finite differences, in posterior sds.
_REACH = 0.05
_ROWS_AT_ONCE = 2**12
# With fewer degrees of freedom than this, the variance is itself too noisy to pass without a word.
_FEW = 30


class Units(NamedTuple):
    """The clusters that were sampled independently. Codes run from 0, and no two strata share a cluster."""

    cluster: Int[np.ndarray, " rows"]
    stratum: Int[np.ndarray, " rows"]
    # For each stratum: its clusters in the whole sample, and in the population.
    n_clusters: Float[np.ndarray, " strata"]
    population: Float[np.ndarray, " strata"]
    # Whether a weight counts so many clusters of one row each, and does not weigh a row in its cluster.
    weights_are_counts: bool = False

    @property
    def degrees_of_freedom(self) -> float:
        """The clusters that hold a row, less their strata."""
        clusters = self.n_clusters.sum() if self.weights_are_counts else self.cluster.max() + 1
        return max(float(clusters - len(self.n_clusters)), 1.0)


def design_variance(scores: Float[np.ndarray, "rows size"], weights: np.ndarray, units: Units) -> np.ndarray:
    """The variance of the weighted sum of the scores, over the samples that the design could have given."""
    weighted = scores * weights[:, None]
    totals = _sums(weighted, units.cluster)
    stratum = np.zeros(len(totals), int)
    stratum[units.cluster] = units.stratum
    copies = np.bincount(units.cluster, weights) if units.weights_are_counts else 1.0
    count = units.n_clusters
    factor = count / (count - 1) * (1 - count / units.population)
    # A cluster with no row in the fit has a total of zero, and counts through `count` alone.
    by_stratum = _sums(totals, stratum)
    return (totals.T * factor[stratum] / copies) @ totals - (by_stratum.T * factor / count) @ by_stratum


def _sums(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(codes, column) for column in values.T])


class Problem(Protocol):
    """What is read here of any family's problem."""

    @property
    def quantile(self) -> Float[np.ndarray, ""]: ...


def adjusted(
    model: Any,
    problem: Problem,
    draws: Float[np.ndarray, "chains draws parameters"],
    x: Float[np.ndarray, "rows columns"],
    y: Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
    units: Units,
) -> Float[np.ndarray, "chains draws parameters"]:
    """One problem's draws with the sandwich's covariance. The model is one that runs on the host."""
    from scipy.special import ndtri, stdtrit

    positions = model.position(problem, draws.reshape(-1, draws.shape[-1]))
    mean, size = positions.mean(axis=0), positions.shape[1]
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(positions.T)))
    if not variances[0] > 1e-14 * variances[-1]:
        # Too few distinct draws for a covariance. Such a fit is already marked as not converged.
        return draws
    scale = axes * np.sqrt(variances)
    offsets = differences.stencil(size, _REACH) @ scale.T
    parameters = model.report(problem, mean + offsets[: 1 + 2 * size])
    scores = np.empty((len(y), size))
    for start in range(0, len(y), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        up, down = np.split(model.pointwise(parameters[1:], problem.quantile, (x[rows],), y[rows, None]), 2)
        scores[rows] = (up - down).T / (2 * _REACH)
    prior = -differences.derivatives(model.log_prior(problem, mean + offsets), size, _REACH)[1]
    prior = np.nan_to_num(prior)
    # The 95% interval of a t law, as the variance is estimated from few clusters.
    widening = stdtrit(units.degrees_of_freedom, 0.975) / ndtri(0.975)
    covariance = widening**2 * design_variance(scores, weights, units) + prior
    if model.n_shapes:
        inverse_root = _power(_information(model, problem, parameters, x, weights) + prior, -0.5)
        covariance = inverse_root @ covariance @ inverse_root
    root = scale @ _power(covariance, 0.5) @ np.linalg.inv(scale)
    return np.ascontiguousarray(model.report(problem, mean + (positions - mean) @ root.T)).reshape(
        draws.shape
    )


def _information(
    model: Any, problem: Problem, parameters: np.ndarray, x: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "size size"]:
    """The expected curvature at the first of `parameters`. The rest are a step up, then down, each axis."""
    total = np.zeros((len(parameters) // 2,) * 2)
    for start in range(0, len(x), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        below = model.cumulative(parameters, problem.quantile, x[rows], 0)
        roots = np.sqrt(np.maximum(np.diff(below, axis=1, prepend=0, append=1), 0) * weights[rows])
        # The information is four times the square of the slope of a probability's root.
        slopes = np.subtract(*np.split(roots[1:].reshape(len(total) * 2, -1), 2)) / _REACH
        total += slopes @ slopes.T
    return total


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    strengths, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(strengths, 1e-12) ** exponent) @ axes.T


def few_clusters(units: Units, parameters: int) -> list[str]:
    freedom = units.degrees_of_freedom
    if freedom >= max(_FEW, parameters):
        return []
    singular = (
        f" That is fewer than the {parameters} parameters, so some combinations of them get intervals that "
        "are far too narrow: read one parameter at a time, or fit fewer."
    )
    return [
        f"The design has only {freedom:,.0f} degrees of freedom (clusters less strata). The intervals are "
        "widened for that, but their width is itself uncertain." + singular * (freedom < parameters)
    ]
