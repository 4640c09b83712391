"""The transform behind `gig.sample_half`, for kernels that draw all their uniforms at once."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ordqr_jax.distributions._logarithm import log_one_less

# sin(pi x / 2) / x as a polynomial in the square of x, from the highest power down.
_SINE = np.polynomial.Chebyshev.interpolate(lambda square: np.pi / 2 * np.sinc(square**0.5 / 2), 4, [0, 1])
_COEFFICIENTS = _SINE.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def half_squared_normal(radius: Array, angle: Array) -> Array:
    """Half of a standard normal's square from two uniforms, by Box and Muller."""
    if angle.dtype == jnp.float32:
        sine = angle * reduce(lambda total, coefficient: total * angle**2 + coefficient, _COEFFICIENTS)
    else:
        sine = jnp.sin(np.pi / 2 * angle)
    return -log_one_less(radius) * sine**2


def half_by_transform(centre: Array, spread: Array, uniform: Array) -> Array:
    """Draws at index 1/2. `centre` is `sqrt(chi / psi)`, and `spread` a squared normal over `2 psi`."""
    # The two roots multiply to centre ** 2, so dividing by the larger one avoids cancellation. Dividing
    # last also stops XLA from repeating all this in each user of the result.
    larger = centre + spread + jnp.sqrt(spread * (spread + 2 * centre))
    numerator = jnp.where(uniform * (larger + centre) <= larger, larger, centre)
    return numerator**2 / larger
