"""The exponential that the asymmetric Laplace likelihood spends its time in."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

LOG2_E = math.log2(math.e)
# (2 ** x - 1) / x for |x| <= 1/2, to within 1e-8, from the highest power down.
_SERIES = np.polynomial.Chebyshev.interpolate(lambda x: np.expm1(x / LOG2_E) / x, 5, [-0.5, 0.5])
_COEFFICIENTS = _SERIES.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
# Adding this to a float32 rounds it to a whole number, and leaves that number plus 127 in the lowest bits.
_ROUNDER = np.float32(1.5 * 2**23 + 127)


@jax.custom_jvp
def exp2_minus_one(x: Array) -> Array:
    """`2 ** x - 1` for x <= 0, to full relative precision. In float32 it is far cheaper than XLA's expm1."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x / LOG2_E)
    x = jnp.where(x < -100, -100, x)
    bits = jax.lax.bitcast_convert_type(x + _ROUNDER, jnp.int32)
    rest = x - (bits - _ROUNDER.view(np.int32)).astype(jnp.float32)
    series = reduce(lambda total, coefficient: total * rest + coefficient, _COEFFICIENTS)
    power = jax.lax.bitcast_convert_type(bits << 23, jnp.float32)
    return power * (series * rest) + (power - 1)


@exp2_minus_one.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = exp2_minus_one(*primals)
    return value, (value + 1) * (1 / LOG2_E) * tangents[0]
