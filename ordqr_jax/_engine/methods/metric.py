"""How long HMC runs, and how a few walkers tune its dense metric and its path, for NumPy and JAX alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ordqr_jax._numerics.arrays import namespace
from ordqr_jax._numerics.leapfrog import QUARTER_TURN

# Each chain's default draws, and those that it discards after the tuning.
DRAWS, WARMUP = 1000, 50
WALKERS = 8
# Iterations between updates of the metric. The last window settles the step alone.
WINDOWS = (15, 20, 35, 60, 20)
# The first iterations of a window are left out of its metric.
SETTLING = 5
# Walkers start this many sds from the mode, since the approximation can be far too wide on one side.
START_SPREAD = 0.3


class Metric(NamedTuple):
    # A root of the posterior's rough covariance.
    scale: Any
    path_length: Any
    longest_step: Any


def default_draws(n_parameters: int) -> int:
    # The largest of many R-hats often passes its limit by chance, and the fit would then run again.
    return DRAWS * (2 if n_parameters > 50 else 1)


def gain(iteration: Any, is_last_window: Any) -> Any:
    """How far the step size answers to one iteration's acceptance."""
    return (2.0 - is_last_window) / (iteration + 1.0) ** 0.5


def remeasured(old: Metric, positions: Any, gradients: Any, kept: Any, eigh: Callable) -> Metric:
    """The metric halfway between the kept draws' covariance and the inverse of their gradients' covariance.

    For a normal target this is exact with few draws, where either covariance alone is noisy.
    """
    xp, size, count = namespace(positions), positions.shape[1], kept.sum()

    def covariance(values: Any) -> Any:
        centred = (values - kept @ values / count) * kept[:, None]
        return centred.T @ centred / count

    # In units of the old metric, towards which the new one is shrunk a little.
    positions, gradients = positions @ xp.linalg.inv(old.scale).T, gradients @ old.scale
    spread, curvature = (covariance(each) + xp.eye(size) / count for each in (positions, gradients))
    values, vectors = eigh(curvature)
    half, inverse_half = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
    values, vectors = eigh(half @ spread @ half)
    root = inverse_half @ (vectors * values**0.25) @ vectors.T
    inverse_root = (vectors * values**-0.25) @ vectors.T @ half
    # In the new units a normal target's gradient is minus the position. Their sum is what is not normal.
    misfit = xp.abs(eigh(covariance(positions @ inverse_root.T + gradients @ root))[0][-1])
    # Such a target is wider in some direction. It also has corners that the mean acceptance does not show.
    new = old.scale @ root, QUARTER_TURN * xp.sqrt(1 + misfit), QUARTER_TURN / (1 + 3 * xp.sqrt(misfit))
    return Metric(*(xp.where(xp.isfinite(misfit), *pair) for pair in zip(new, old, strict=True)))
