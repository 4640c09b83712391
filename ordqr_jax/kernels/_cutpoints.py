"""Maps between ordered cut-points and the unconstrained `delta`, one for each identification."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Which cut-points are fixed. With "first" the error scale is 1; with the other two it is free.
Anchor = Literal["first", "first_second", "first_last"]


def n_delta(n_levels: int, anchor: Anchor) -> int:
    """How many cut-points are free."""
    return n_levels - (2 if anchor == "first" else 3)


def to_cutpoints(
    delta: Float[Array, " free"], anchor: Anchor = "first", fixed: Float[Array, " 2"] | None = None
) -> Float[Array, " cutpoints"]:
    """The finite cut-points. `fixed` holds the two fixed ones; under "first", the first is 0.

    `delta` holds log gaps, except under "first_last", where it is the log of each gap over what is
    left up to the last cut-point (Jeliazkov, Graves and Kutzbach 2008, equation 8).
    """
    if anchor == "first":
        return jnp.concatenate([jnp.zeros(1, delta.dtype), jnp.cumsum(jnp.exp(delta))])
    assert fixed is not None
    fixed = jnp.asarray(fixed, delta.dtype)
    if anchor == "first_second":
        return jnp.concatenate([fixed, fixed[1] + jnp.cumsum(jnp.exp(delta))])
    share = -jnp.expm1(jnp.cumsum(jax.nn.log_sigmoid(-delta)))
    return jnp.concatenate([fixed[:1], fixed[0] + (fixed[1] - fixed[0]) * share, fixed[1:]])


def to_delta(cutpoints: Float[Array, " cutpoints"], anchor: Anchor = "first") -> Float[Array, " free"]:
    """The inverse of `to_cutpoints`."""
    log_gaps = jnp.log(jnp.diff(cutpoints))
    if anchor == "first":
        return log_gaps
    if anchor == "first_second":
        return log_gaps[1:]
    return log_gaps[:-1] - jnp.log(cutpoints[-1] - cutpoints[1:-1])
