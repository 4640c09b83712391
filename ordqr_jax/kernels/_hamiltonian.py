"""One move of Hamiltonian Monte Carlo, for a target that a linear map makes roughly standard normal."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ordqr_jax._numerics.leapfrog import count_and_angle, leapfrog_lengths, verdict
from ordqr_jax.distributions._arrays import uniform_layers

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


def move(
    target: Target, walker: Walker, uniforms: Float[Array, " dimension+2"], step_size: Scalar, length: Scalar
) -> tuple[Walker, Info]:
    """Follow a path of about `length` radians, in steps of about `step_size` or less, and test its end."""
    momentum, (jitter, height) = normals(uniforms[2:]), uniforms[:2]
    leapfrogs, angle = count_and_angle(step_size, length, jitter)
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

    end, end_momentum, _ = jax.lax.fori_loop(0, leapfrogs, leapfrog, (walker, momentum, push(walker)))
    rate, is_divergent = verdict(energy(end, end_momentum) - energy(walker, momentum))
    is_ruled_out = jnp.isneginf(end.log_density) & jnp.isfinite(end.gradient).all()
    return choose(height < rate, end, walker), Info(rate, is_divergent, is_ruled_out)
