"""The generalised inverse Gaussian distribution, with density proportional to

x ** (index - 1) * exp(-(chi / x + psi * x) / 2),    x > 0
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ordqr_jax.distributions._arrays import as_floats, open_uniform, uniform_layers
from ordqr_jax.distributions._gig_transform import half_by_transform

__all__ = ["sample", "sample_half"]

# A round accepts more than half of the time, so a draw outlasts the loop with probability under 1e-19.
_MAX_ROUNDS = 64


def sample_half(key: Array, chi: ArrayLike, psi: ArrayLike) -> Array:
    """Draws at index 1/2, from one normal and one uniform each.

    The reciprocal is inverse Gaussian, so the transform of Michael, Schucany and Haas (1976) applies.

    Args:
        key: A JAX random key.
        chi: 0 or more.
        psi: More than 0.

    >>> jax.jit(sample_half)(jax.random.key(0), jnp.ones(3), 2.0).shape
    (3,)
    """
    chi, psi = as_floats(chi, psi)
    first, second = uniform_layers(key, 2, chi, psi)
    return half_by_transform(jnp.sqrt(chi / psi), jax.lax.erf_inv(first) ** 2 / psi, second)


def sample(key: Array, index: ArrayLike, chi: ArrayLike, psi: ArrayLike) -> Array:
    """Draws by rejection. Parameters that define no distribution give NaN.

    The log of the variable has a log-concave density, which lies under a flat top with an exponential
    tail on each side (Devroye 2014).

    Args:
        key: A JAX random key.
        index: Any real number.
        chi: More than 0, or 0 if `index > 0`, which gives a gamma.
        psi: More than 0, or 0 if `index < 0`, which gives an inverse gamma.

    >>> float(jax.jit(sample)(jax.random.key(0), -3.0, 2.0, 0.0)) > 0
    True
    """
    index, chi, psi = jnp.broadcast_arrays(*as_floats(index, chi, psi))
    # A negative index is the reciprocal of a positive one, with chi and psi exchanged.
    order, omega = jnp.abs(index), jnp.sqrt(chi) * jnp.sqrt(psi)
    peak = order + jnp.hypot(order, omega)
    ratio = jnp.exp(_sample_log_ratio(key, order, omega * (omega / peak)))
    draw = jnp.where(index < 0, chi / (peak * ratio), peak * ratio / psi)
    return jnp.where(jnp.where(index < 0, chi, psi) > 0, draw, jnp.nan)


def _sample_log_ratio(key: Array, order: Array, alpha: Array) -> Array:
    """Draws from the density proportional to `exp(-order (e^y - 1 - y) - alpha (cosh y - 1))`."""

    def drop(y: Array) -> Array:
        return order * (jnp.expm1(y) - y) + 2 * alpha * jnp.sinh(jnp.where(alpha > 0, y, 0) / 2) ** 2

    def tail(y: Array) -> tuple[Array, Array]:
        """Where the tangent at `y` meets the flat top, and the signed length over which it drops by 1."""
        value, slope = jax.jvp(drop, (y,), (jnp.ones_like(y),))
        return y - value / slope, 1 / slope

    # Any tangents give a valid envelope. It is tight if they touch where the drop is about 1.
    cosh_reach = 2 * jnp.arcsinh(jax.lax.rsqrt(2 * alpha))
    order_reach = 1 / order + jnp.sqrt(2 / order)
    left, left_length = tail(-jnp.minimum(cosh_reach, order_reach))
    right, right_length = tail(jnp.minimum(cosh_reach, jnp.log1p(order_reach)))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, draws = carry
        place, depth, height = open_uniform(jax.random.fold_in(key, rounds), (3, *order.shape), order.dtype)
        flat = (left + left_length) * (1 - place) + (right + right_length) * place
        envelope_drop = jnp.where((flat < left) | (flat > right), -jnp.log(depth), 0)
        y = jnp.clip(flat, left, right) + envelope_drop * jnp.where(flat < left, left_length, right_length)
        accepted = jnp.log(height) <= envelope_drop - drop(y)
        return rounds + 1, jnp.where(jnp.isnan(draws) & accepted, y, draws)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        rounds, draws = carry
        return (rounds < _MAX_ROUNDS) & jnp.isnan(draws).any()

    return jax.lax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.full_like(order, jnp.nan)))[1]
