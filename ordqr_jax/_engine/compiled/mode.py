"""The posterior mode, and the normal approximation there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from ordqr_jax._models.base import Gaussian, Position, Scalar

MAX_STEPS = 100
# A point this near the mode in log density is a tenth of an sd from it.
TOLERANCE = 5e-3
# Rows times Hessian columns that are worked on at once.
_HESSIAN_ELEMENTS = 2**22


class _Search(NamedTuple):
    steps: Array
    position: Position
    line_search: Any
    scale: Array
    # The rise in log density that the last Newton step promised, and the rise that it gave.
    promised: Scalar
    gained: Scalar


def find_mode(
    log_density: Callable[[Position], Scalar], start: Position, n_rows: int
) -> tuple[Gaussian, Bool[Array, ""]]:
    """Newton's method with optax's line search. Also says whether it arrived."""
    loss = jax.jit(lambda position: -log_density(position))
    line_search = optax.scale_by_backtracking_linesearch(
        max_backtracking_steps=30, decrease_factor=0.4, increase_factor=jnp.inf
    )
    identity = jnp.eye(start.size)
    columns_at_once = min(start.size, max(1, _HESSIAN_ELEMENTS // n_rows))

    def newton(search: _Search) -> _Search:
        (value, gradient), tangent = jax.linearize(jax.value_and_grad(loss), search.position)
        hessian = jax.lax.map(lambda column: tangent(column)[1], identity, batch_size=columns_at_once)
        # Absolute eigenvalues give a downhill step where the loss is not convex.
        units = jax.lax.rsqrt(jnp.abs(jnp.diag(hessian)) + 1e-200)
        values, vectors = jnp.linalg.eigh(hessian * jnp.outer(units, units))
        scale = units[:, None] * vectors * jax.lax.rsqrt(jnp.maximum(jnp.abs(values), 1e-9))
        slope = scale.T @ gradient
        update, state = line_search.update(
            -scale @ slope, search.line_search, search.position, value=value, grad=gradient, value_fn=loss
        )
        gained = value - state.value
        position = jnp.where(gained > 0, search.position + update, search.position)
        return _Search(search.steps + 1, position, state, scale, slope @ slope / 2, gained)

    def unfinished(search: _Search) -> Array:
        return (search.steps < MAX_STEPS) & (search.promised > TOLERANCE) & (search.gained > 0)

    infinity = jnp.array(jnp.inf, start.dtype)
    search = _Search(jnp.array(0), start, line_search.init(start), identity, infinity, infinity)
    search = jax.lax.while_loop(unfinished, newton, search)
    finite = jnp.isfinite(search.scale).all()
    # Rounding or a kink can stall the search just short, which is still near enough to shape a proposal.
    return Gaussian(search.position, jnp.where(finite, search.scale, identity)), finite & (
        search.promised < 1
    )
