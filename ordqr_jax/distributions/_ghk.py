"""The GHK simulator of the probability that a multivariate normal falls in a rectangle.

With `Z = L X` for a Cholesky factor `L`, each `X[k]` is drawn within the interval that the earlier ones
leave it, and the probability is the mean product of those intervals' masses (Geweke 1991; Keane 1994).
Three refinements let a few dozen points do the work of many thousands, and keep the estimate unbiased:

- each rectangle takes its tightest sides first (Genz 1992);
- each `X[k]` is drawn around where the later sides pull it (Botev 2017), which keeps the relative error
  small far into the tails;
- the points are a lattice, shifted at random for each rectangle, so errors cancel in a sum over rows.

Rectangles lie along the last axis of every array, so that all the work is elementwise.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ordqr_jax.distributions import truncated_normal
from ordqr_jax.distributions._arrays import finite
from ordqr_jax.distributions._normal_tail import PEAK_DENSITY

Sides = Float[Array, "size rows"]
# In each row's own order: the lower edges, the upper edges, and the correlations below the diagonal.
Inputs = Float[Array, "inputs rows"]

_SWEEPS = 2
# Rows times points that are worked on at once, so that they stay in the cache.
_PIECE = 2**13
# A side may shrink a variance this far. More would cancel in float32 when the side is taken out again.
_LEAST_VARIANCE = 0.01
# Flattening the integrand at the cube's faces pays in this many dimensions; in more, it adds variance.
_MOST_FLATTENED = 2


@functools.cache
def lattice(n_points: int, size: int) -> Float[np.ndarray, "size points"]:
    """A rank-1 lattice in the unit cube, built one axis at a time to minimise the worst-case error."""
    steps = np.arange(n_points)
    candidates = np.array([g for g in range(1, n_points // 2 + 2) if math.gcd(g, n_points) == 1])
    axes = candidates[:: len(candidates) // 256 + 1, None] * steps % n_points / n_points
    kernels = 2 * np.pi**2 * (axes**2 - axes + 1 / 6)
    chosen, product = [], np.ones(n_points)
    for axis in range(size):
        chosen.append(np.argmin((kernels @ product).round(9)))
        # Later axes matter less, since their sides are looser.
        product *= 1 + kernels[chosen[-1]] * 0.3 / (axis + 1)
    return axes[np.array(chosen, int)]


def on_points(
    points: Float[ArrayLike, "size-1 points"],
    shifts: Float[Array, "size-1 rows"],
    lower: Sides,
    upper: Sides,
    correlation: Float[Array, "size size"],
) -> Float[Array, " rows"]:
    """`log_probability` for unit variances, from a `lattice` and each row's uniform shift of it."""
    lower, upper = finite(lower), finite(upper)
    # Any order and any tilt estimate the same probability, so neither needs a derivative.
    tightness, pull = _sides_as_normals(*jax.lax.stop_gradient((lower, upper, correlation)))
    order = _tightest_first(tightness)
    halfway = _permute(order, correlation[..., None])
    pairs = [pair for i, row in enumerate(halfway) for pair in _permute(order[:i], row)]
    inputs = jnp.stack([*_permute(order, lower), *_permute(order, upper), *pairs])
    return _estimate(
        inputs, _Plan(jnp.asarray(points, lower.dtype), shifts, jnp.stack(_permute(order, pull)))
    )


class _Plan(NamedTuple):
    """What an estimate depends on, but not the probability itself."""

    points: Float[Array, "size-1 points"]
    shifts: Float[Array, "size-1 rows"]
    pull: Sides


class _Chain(NamedTuple):
    """In units of each X's own sd: its edges less its tilt, and its slopes on the earlier ones."""

    lower: list[Array]
    upper: list[Array]
    slopes: list[list[Array]]


def _as_chain(inputs: Inputs, pull: Sides) -> tuple[_Chain, list[Any]]:
    size, entries = len(pull), jnp.unstack(inputs)
    root = _cholesky(entries[2 * size :], size, inputs.dtype)
    tilts = jax.lax.stop_gradient(
        [sum(root[j][k] * pull[j] for j in range(k + 1, size)) for k in range(size)]
    )
    lower, upper = ([entries[first + k] / root[k][k] - tilts[k] for k in range(size)] for first in (0, size))
    return _Chain(lower, upper, [[entry / row[-1] for entry in row[:-1]] for row in root]), tilts


def _log_sum(chain: _Chain, tilts: list[Any], shifts: list[Array], piece: Array) -> Float[Array, " rows"]:
    """The log of the sum of the weights, over one piece of the lattice."""
    draws: list[Array] = []
    log_weights, volume = jnp.zeros((piece.shape[1], 1), piece.dtype), jnp.ones((), piece.dtype)
    for k, (lower, upper, slopes, tilt) in enumerate(zip(*chain, tilts, strict=True)):
        centre = sum(map(jnp.multiply, slopes, draws))
        edges = lower - centre, upper - centre
        log_weights += _log_mass(*edges)
        if k < len(piece):
            uniform, stretch = _fold(piece[k][:, None] + shifts[k], len(piece) <= _MOST_FLATTENED)
            draws.append(_stored(tilt + _draw(uniform, *edges), uniform))
            log_weights += tilt * (tilt / 2 - draws[k])
            volume *= stretch
    # Near the cube's corners the volume is tiny. As a factor outside the logarithm, it would enter a second
    # derivative as one over its square, which overflows in float32.
    return _log_sum_exp(log_weights + jnp.log(volume))


def _stored(values: Array, positive: Array) -> Array:
    """`values`, in a form that XLA computes once: it repeats cheap work in each user, but no division."""
    return values / jnp.sign(positive)


def _pieces(plan: _Plan) -> Float[Array, "pieces size-1 points"]:
    """At least two: a loop makes XLA store what comes before it, and not redo that at every point."""
    size, n_points = plan.points.shape
    most = max(1, min(n_points // 2, _PIECE // max(plan.pull.shape[1], 1)))
    width = next(width for width in range(most, 0, -1) if n_points % width == 0)
    return plan.points.reshape(size, n_points // width, width).swapaxes(0, 1)


def _simulate(inputs: Inputs, plan: _Plan) -> Float[Array, " rows"]:
    log_sum = functools.partial(_log_sum, *_as_chain(inputs, plan.pull), list(plan.shifts))
    return _log_sum_exp(jax.lax.map(log_sum, _pieces(plan))) - math.log(plan.points.shape[1])


def _simulate_with_gradient(inputs: Inputs, plan: _Plan) -> tuple[Array, Inputs]:
    chain, to_inputs, tilts = jax.vjp(lambda inputs: _as_chain(inputs, plan.pull), inputs, has_aux=True)
    shifts = list(plan.shifts)

    def add(carry: tuple, piece: Array) -> tuple[tuple, None]:
        value, to_chain = jax.vjp(lambda chain: _log_sum(chain, tilts, shifts, piece), chain)
        total = jnp.logaddexp(carry[0], value)
        share = jnp.exp(value - total)
        gradient = jax.tree.map(
            lambda old, new: old + share * (new - old), carry[1], to_chain(jnp.ones_like(value))[0]
        )
        return (total, gradient), None

    empty = jnp.full_like(inputs[0], jnp.finfo(inputs.dtype).min), jax.tree.map(jnp.zeros_like, chain)
    total, gradient = jax.lax.scan(add, empty, _pieces(plan))[0]
    return total - math.log(plan.points.shape[1]), to_inputs(gradient)[0]


# Derivatives are taken once, for each row's few inputs. A caller's gradient then stores those
# instead of every point's work, and costs no more for having many parameters behind the inputs.
_estimate = jax.custom_jvp(_simulate)


@_estimate.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _simulate_with_gradient(*primals)
    return value, (gradient * tangents[0]).sum(axis=0)


def _log_sum_exp(exponents: Array) -> Array:
    top = jax.lax.stop_gradient(exponents.max(axis=0))
    return top + jnp.log(jnp.exp(exponents - top).sum(axis=0))


def _fold(shifted: Array, flatten: bool) -> tuple[Array, Array | float]:
    """A map of the circle onto (0, 1) that makes the integrand periodic, and its derivative."""
    eps = jnp.finfo(shifted.dtype).eps
    t = jnp.clip(jnp.where(shifted < 1, shifted, shifted - 1), eps, 1 - eps)
    if flatten:
        return jnp.clip(t**3 * (10 + t * (6 * t - 15)), eps, 1 - eps), 30 * (t * (1 - t)) ** 2
    return jnp.clip(jnp.abs(2 * t - 1), eps, 1 - eps), 1.0


def _density(x: Array, log_unit: Array) -> Array:
    return PEAK_DENSITY * jnp.exp(-x * x / 2 - log_unit)


# Derivatives in closed form are far cheaper, to compile and to run, than those of the approximations.
@jax.custom_jvp
def _log_mass(lower: Array, upper: Array) -> Array:
    return truncated_normal.log_bin_probability(lower, upper)


@_log_mass.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (lower, upper), value = primals, _log_mass(*primals)
    return value, _density(finite(upper), value) * tangents[1] - _density(finite(lower), value) * tangents[0]


@jax.custom_jvp
def _draw(uniform: Array, lower: Array, upper: Array) -> Array:
    return truncated_normal.quantile(uniform, lower, upper)


@_draw.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (uniform, lower, upper), x = primals, _draw(*primals)
    at_lower, at_upper = (jnp.exp((x - finite(edge)) * (x + finite(edge)) / 2) for edge in (lower, upper))
    return x, (1 - uniform) * at_lower * tangents[1] + uniform * at_upper * tangents[2]


def _sides_as_normals(lower: Sides, upper: Sides, correlation: Array) -> tuple[list[Array], list[Array]]:
    """Expectation propagation: the precision that each side adds, and its pull on the mean."""
    size, rows = lower.shape

    def refit(carry: tuple, k: int) -> tuple:
        mean, covariance, precisions, shifts = carry
        column, centre = covariance[k], mean[k]
        variance = column[k]
        # The marginal without this side, then with the side itself in place of its normal.
        free_variance = variance / jnp.maximum(1 - precisions[k] * variance, _LEAST_VARIANCE / 2)
        free_mean = centre + free_variance * (precisions[k] * centre - shifts[k])
        sd = jnp.sqrt(free_variance)
        moved, shrunk = _moments((lower[k] - free_mean) / sd, (upper[k] - free_mean) / sd)
        new_mean, new_variance = free_mean + sd * moved, free_variance * shrunk
        precision = (1 - shrunk) / new_variance
        slopes = column / variance
        return (
            mean + slopes * (new_mean - centre),
            covariance + slopes[:, None] * slopes * (new_variance - variance),
            {**precisions, k: precision},
            {**shifts, k: precision * new_mean + moved / sd},
        )

    zeros = jnp.zeros_like(lower)
    flat = dict(enumerate(zeros))
    start = zeros, jnp.broadcast_to(correlation[..., None], (size, size, rows)), flat, flat
    mean, _, *sides = jax.lax.fori_loop(
        0, _SWEEPS, lambda _, c: functools.reduce(refit, range(size), c), start
    )
    precisions, shifts = (list(side.values()) for side in sides)
    return precisions, [
        shift - precision * m for shift, precision, m in zip(shifts, precisions, mean, strict=True)
    ]


def _moments(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The truncated normal's mean and variance, kept within their bounds where rounding spoils them."""
    lower, upper = finite(lower), finite(upper)
    log_mass = truncated_normal.log_bin_probability(lower, upper)
    at_lower, at_upper = _density(lower, log_mass), _density(upper, log_mass)
    mean = jnp.clip(at_lower - at_upper, lower, upper)
    variance = 1 + (lower - mean) * at_lower - (upper - mean) * at_upper
    most = 1 / (1 + jnp.clip(0, lower, upper) ** 2)
    return mean, jnp.maximum(jnp.minimum(variance, most), _LEAST_VARIANCE)


def _tightest_first(tightness: Sequence[Array]) -> list[list[Array]]:
    """Each row's permutation matrix. Products with it stand in for gathers, which are slow."""
    ranks = [
        sum((other >= own if j < k else other > own).astype(own.dtype) for j, other in enumerate(tightness))
        for k, own in enumerate(tightness)
    ]
    return [
        [jnp.equal(rank, place).astype(tightness[0].dtype) for rank in ranks] for place in range(len(ranks))
    ]


def _permute(order: list[list[Array]], values: Any) -> list[Array]:
    values = list(values)
    return [functools.reduce(jnp.add, map(jnp.multiply, place, values)) for place in order]


def _cholesky(pairs: Sequence[Array], size: int, dtype: Any) -> list[list[Any]]:
    """The Cholesky factor, from the correlations below the diagonal. Both are in order of their rows."""
    entries, root = iter(pairs), []  # type: ignore[var-annotated]
    for _ in range(size):
        row: list[Any] = []
        for above in root:
            row.append((next(entries) - sum(map(jnp.multiply, row, above))) / above[-1])
        root.append(
            [
                *row,
                jnp.sqrt(
                    jnp.maximum(1 - sum(map(jnp.square, row), jnp.zeros((), dtype)), jnp.finfo(dtype).eps)
                ),
            ]
        )
    return root
