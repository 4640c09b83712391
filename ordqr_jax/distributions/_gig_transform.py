"""The transform behind `gig.sample_half`, for kernels that draw all their uniforms at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def half_from_uniforms(uniforms: Array, chi: Array, psi: Array) -> Array:
    """Draws at index 1/2, given two layers of uniform draws."""
    first, second = uniforms
    centre = jnp.sqrt(chi / psi)
    spread = jax.lax.erf_inv(first) ** 2 / psi  # a squared normal over 2 psi
    # The two roots multiply to centre ** 2, so dividing by the larger one avoids cancellation. Dividing
    # last also stops XLA from repeating all this in each user of the result.
    larger = centre + spread + jnp.sqrt(spread * (spread + 2 * centre))
    numerator = jnp.where(second * (larger + centre) <= larger, larger, centre)
    return numerator**2 / larger
