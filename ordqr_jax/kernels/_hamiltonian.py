"""One move of Hamiltonian Monte Carlo, for a target that a linear map makes roughly standard normal.

On a standard normal, the exact path is a rotation of (position, momentum). A leapfrog whose kicks have
length tan(angle / 2) and whose drift has length sin(angle) is that rotation, so its error comes only from
what is not normal in the target, and a quarter turn, which gives an independent draw, needs few gradients.
Like any leapfrog it is reversible and keeps volume, so the Metropolis test makes it exact for any target.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ordqr_jax.distributions._arrays import uniform_layers

QUARTER_TURN = math.pi / 2
TARGET_ACCEPTANCE = 0.8
MAX_LEAPFROGS = 512
# A path may fall short by this share of a step, if that saves one.
_SHORTFALL = 0.15
# A path's length varies by this share either way, so that no direction comes back to where it began.
JITTER = 0.25
# An error in the energy beyond this is a divergence, as in Stan.
DIVERGENCE = 1000.0

Vector = Float[Array, " dimension"]
Scalar = Float[Array, ""]


class Walker(NamedTuple):
    position: Vector
    log_density: Scalar
    gradient: Vector


class Target(NamedTuple):
    """The density `exp(log_density(x) - precisions @ x ** 2 / 2)`, and a root of its rough covariance."""

    log_density: Callable[[Vector], Scalar]
    # Multiplication by the root, and by its transpose.
    root: Callable[[Vector], Vector]
    root_transposed: Callable[[Vector], Vector]
    precisions: Vector | float = 0.0


class Info(NamedTuple):
    acceptance_rate: Scalar
    is_divergent: Bool[Array, ""]
    # Whether the path ran smoothly, but ended where the density is 0. No step size would prevent that.
    is_ruled_out: Any = False


def walker_at(log_density: Callable[[Vector], Scalar], position: Vector) -> Walker:
    return Walker(position, *jax.value_and_grad(log_density)(position))


def unevaluated(position: Vector) -> Walker:
    """A walker whose first move only fills in its density, which saves compiling the model once more."""
    return Walker(position, jnp.array(-jnp.inf, position.dtype), jnp.zeros_like(position))


def choose(accepted: Array, proposal: Any, current: Any) -> Any:
    return jax.tree.map(partial(jnp.where, accepted), proposal, current)


def uniforms(key: Array, count: int) -> Array:
    """Uniform draws in a stored array, so that XLA does not compile the generator into each use."""
    return uniform_layers(key, 2, jnp.zeros(-(-count // 2), jnp.float32)).ravel()[:count]


def normals(uniforms: Array) -> Array:
    return (2**0.5 * jax.lax.erf_inv(2 * uniforms - 1)).astype(float)


def leapfrog_lengths(angle: Scalar) -> tuple[Scalar, Scalar]:
    """The lengths of each of the two kicks, and of the drift between them."""
    return jnp.tan(angle / 2), jnp.sin(angle)


def move(
    target: Target, walker: Walker, uniforms: Float[Array, " dimension+2"], step_size: Scalar, length: Scalar
) -> tuple[Walker, Info]:
    """Follow a path of about `length` radians, in steps of about `step_size` or less, and test its end."""
    momentum, (jitter, height) = normals(uniforms[2:]), uniforms[:2]
    leapfrogs = jnp.clip(jnp.ceil(length / step_size - _SHORTFALL), 1, MAX_LEAPFROGS)
    angle = jnp.minimum(step_size, length / leapfrogs) * (1 + JITTER * (2 * jitter - 1))
    kick, drift = leapfrog_lengths(jnp.where(jnp.isneginf(walker.log_density), 0, angle))

    def push(walker: Walker) -> Vector:
        return kick * target.root_transposed(walker.gradient - target.precisions * walker.position)

    def leapfrog(_: Array, carry: tuple[Walker, Vector, Vector]) -> tuple[Walker, Vector, Vector]:
        walker, momentum, last_push = carry
        momentum += last_push
        walker = walker_at(target.log_density, walker.position + drift * target.root(momentum))
        last_push = push(walker)
        return walker, momentum + last_push, last_push

    def energy(walker: Walker, momentum: Vector) -> Scalar:
        return (momentum**2 + target.precisions * walker.position**2).sum() / 2 - walker.log_density

    end, end_momentum, _ = jax.lax.fori_loop(
        0, leapfrogs.astype(int), leapfrog, (walker, momentum, push(walker))
    )
    error = energy(end, end_momentum) - energy(walker, momentum)
    # Written so that NaN is a divergence too.
    is_divergent = ~(error < DIVERGENCE)
    rate = jnp.where(is_divergent, 0, jnp.exp(jnp.minimum(-error, 0)))
    is_ruled_out = jnp.isneginf(end.log_density) & jnp.isfinite(end.gradient).all()
    return choose(height < rate, end, walker), Info(rate, is_divergent, is_ruled_out)


def adapted(step_size: Scalar, acceptance_rate: Scalar, gain: Scalar) -> Scalar:
    """The step size, nudged towards the one that gives the target rate."""
    return jnp.minimum(step_size * jnp.exp(gain * (acceptance_rate - TARGET_ACCEPTANCE)), QUARTER_TURN)
