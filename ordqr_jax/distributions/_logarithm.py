"""The logarithm that a Gibbs sweep spends its time in."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# log(1 + x) / x for 1 + x between the root of 1/2 and that of 2, from the highest power down.
_SERIES = np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 8, [0.5**0.5 - 1, 2**0.5 - 1])
_COEFFICIENTS = _SERIES.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
_ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)


@jax.custom_jvp
def log_one_less(x: Array) -> Array:
    """`log(1 - x)` for x < 1, to full relative precision. In float32 it is far cheaper than XLA's log1p."""
    if x.dtype != jnp.float32:
        return jnp.log1p(-x)
    bits = jax.lax.bitcast_convert_type(1 - x, jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    # Near 1, the mantissa has lost digits that x still has.
    rest = jnp.where(exponent == 0, -x, mantissa - 1)
    series = reduce(lambda total, coefficient: total * rest + coefficient, _COEFFICIENTS)
    return series * rest + exponent.astype(jnp.float32) * np.float32(np.log(2))


log_one_less.defjvps(lambda tangent, value, x: tangent / (x - 1))
