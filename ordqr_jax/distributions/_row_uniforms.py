"""Uniform draws for every row, cheap enough to be computed inside the loops that use them.

In float32 they come from Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), the cipher of
JAX's default generator. Written out here, it fuses with its users, and one block gives up to three draws.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ordqr_jax.distributions._arrays import uniform_layers

_ROUNDS = 20
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: UInt32[Array, " 2"], first: Array, second: Array) -> tuple[Array, Array]:
    """The block for the counter (`first`, `second`)."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = first + schedule[0], second + schedule[1]
    for number in range(_ROUNDS):
        rotation = _ROTATIONS[number % 8]
        first += second
        second = ((second << rotation) | (second >> (32 - rotation))) ^ first
        if number % 4 == 3:
            count = number // 4 + 1
            first, second = first + schedule[count % 3], second + (schedule[(count + 1) % 3] + count)
    return first, second


def four_uniforms(key: Array, like: Array) -> tuple[Array, ...]:
    """Four independent draws inside (0, 1) for each entry of a vector. In float32 the last has 18 bits."""
    if like.dtype != jnp.float32:
        return tuple(uniform_layers(key, 4, like))
    words, rows = jax.random.bits(key, (2,), jnp.uint32), jnp.arange(len(like), dtype=jnp.uint32)
    # The first draw has a block to itself, since another loop uses it.
    alone = threefry(words, rows, jnp.zeros_like(rows))[0]
    first, second = threefry(words, rows, jnp.ones_like(rows))
    left_over = ((first & 511) << 9) | (second & 511)
    return *(_midpoint(word >> 9, 23) for word in (alone, first, second)), _midpoint(left_over, 18)


def _midpoint(cell: Array, bits: int) -> Array:
    return (cell.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-bits
