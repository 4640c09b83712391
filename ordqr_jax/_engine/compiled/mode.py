"""The posterior mode, and the normal approximation there.

Curvature comes from differences of gradients, and the search calls the gradient in one place only. So the
model is compiled once, and its second derivatives, which can take minutes to compile, never are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ordqr_jax._models.base import Gaussian, Position, Scalar
from ordqr_jax.kernels._linalg import eigh

MAX_STEPS = 100
# A point this near the mode in log density is a tenth of an sd from it.
TOLERANCE = 5e-3
# Differences span this many sds: far more than float32's rounding, and too few for the curvature to change.
_REACH = 0.05
_FIRST_SD = 0.05
# In one step, an sd may grow by the first factor. The differences are trusted if none moves by the second.
_MOST_GROWTH = 100.0
_SETTLED = 4.0
# A step that gains nothing is cut by this factor, and given up below this length.
_BACKTRACK = 0.4
_SHORTEST = 1e-9


class _Search(NamedTuple):
    steps: Array
    position: Position
    log_density: Scalar
    scale: Float[Array, "dimension dimension"]
    # Newton's step from here, and the rise in log density that it promises.
    step: Position
    promised: Scalar
    finished: Bool[Array, ""]


class _Probe(NamedTuple):
    """Row 0 of `gradients` is at the end of the step, and each later row a little way along one axis."""

    row: Array
    length: Scalar
    log_density: Scalar
    gradients: Float[Array, "dimension+1 dimension"]


def find_mode(log_density: Callable[[Position], Scalar], start: Position) -> tuple[Gaussian, Bool[Array, ""]]:
    """Newton's method with a backtracking line search. Also says whether it arrived."""
    identity = jnp.eye(start.size)

    def newton(search: _Search) -> _Search:
        probe = _probe(log_density, search)
        # In units of the last approximation's sds, where the curvature tends to the identity.
        slopes = probe.gradients @ search.scale
        curvature = (slopes[0] - slopes[1:]) / _REACH
        # Where a difference overflows, the next ones span less.
        usable = jnp.isfinite(curvature).all()
        values, vectors = eigh(jnp.where(usable, (curvature + curvature.T) / 2, _MOST_GROWTH * identity))
        # Absolute eigenvalues give an uphill step where the log density is not concave.
        growth = jnp.minimum(jax.lax.rsqrt(jnp.abs(values)), _MOST_GROWTH)
        # Unlike the eigenvectors themselves, the symmetric root does not jump with rounding.
        root = (vectors * growth) @ vectors.T
        scale, slope = search.scale @ root, root @ slopes[0]
        promised = slope @ slope / 2
        settled = (growth.max() < _SETTLED) & (growth.min() > 1 / _SETTLED)
        finished = (settled & ((promised < TOLERANCE) | (probe.length == 0))) | ~jnp.isfinite(promised)
        position = search.position + probe.length * search.step
        return _Search(
            search.steps + 1, position, probe.log_density, scale, scale @ slope, promised, finished
        )

    lowest = jnp.array(-jnp.inf, start.dtype)
    search = _Search(jnp.array(0), start, lowest, _FIRST_SD * identity, 0 * start, -lowest, jnp.array(False))
    search = jax.lax.while_loop(lambda search: ~search.finished & (search.steps < MAX_STEPS), newton, search)
    mode = jnp.where(search.promised < TOLERANCE, search.position + search.step, search.position)
    # Rounding or a kink can stall the search just short, which is still near enough to shape a proposal.
    return Gaussian(mode, search.scale), search.promised < 1


def _probe(log_density: Callable[[Position], Scalar], search: _Search) -> _Probe:
    """Shorten the step until it gains, then take the gradients around its end."""
    size = search.position.size
    offsets = jnp.pad(_REACH * search.scale.T, [(1, 0), (0, 0)])

    def evaluate(probe: _Probe) -> _Probe:
        point = search.position + probe.length * search.step + offsets[probe.row]
        value, gradient = jax.value_and_grad(log_density)(point)
        gains = (value > search.log_density) & jnp.isfinite(value + gradient.sum())
        again = (probe.row == 0) & (probe.length > 0) & ~gains
        shorter = jnp.where(probe.length > _SHORTEST, _BACKTRACK * probe.length, 0)
        return _Probe(
            probe.row + ~again,
            jnp.where(again, shorter, probe.length),
            jnp.where(probe.row == 0, value, probe.log_density),
            jax.lax.dynamic_update_index_in_dim(probe.gradients, gradient, probe.row, 0),
        )

    first = _Probe(jnp.int32(0), jnp.ones(()), search.log_density, jnp.zeros((size + 1, size)))
    return jax.lax.while_loop(lambda probe: probe.row <= size, evaluate, first)
