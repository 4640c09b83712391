"""Maps between ordered cut-points and the unconstrained `delta`, one for each identification."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

from ordqr_jax._numerics.arrays import join, namespace, running_total

if TYPE_CHECKING:
    from jaxtyping import Float

    from ordqr_jax._numerics.arrays import Array

# Which cut-points are fixed. With "first" the error scale is 1; with the other two it is free.
Anchor = Literal["first", "first_second", "first_last"]


def n_delta(n_levels: int, anchor: Anchor) -> int:
    """How many cut-points are free."""
    return n_levels - (2 if anchor == "first" else 3)


def to_cutpoints(
    delta: Float[Array, "*points free"], anchor: Anchor = "first", fixed: Any = None
) -> Float[Array, "*points cutpoints"]:
    """The finite cut-points. `fixed` holds the two fixed ones; under "first", the first is 0.

    `delta` holds log gaps, except under "first_last", where it is the log of each gap over what is
    left up to the last cut-point (Jeliazkov, Graves and Kutzbach 2008, equation 8).
    """
    xp = namespace(delta)
    if anchor == "first":
        return join(xp.zeros(1, delta.dtype), running_total(xp.exp(delta)))
    fixed = xp.asarray(fixed, delta.dtype)
    if anchor == "first_second":
        return join(fixed, fixed[1] + running_total(xp.exp(delta)))
    share = -xp.expm1(-running_total(xp.logaddexp(delta, 0)))
    return join(fixed[:1], fixed[0] + (fixed[1] - fixed[0]) * share, fixed[1:])


def to_delta(
    cutpoints: Float[Array, "*points cutpoints"], anchor: Anchor = "first"
) -> Float[Array, "*points free"]:
    """The inverse of `to_cutpoints`."""
    xp = namespace(cutpoints)
    log_gaps = xp.log(xp.diff(cutpoints))
    if anchor == "first":
        return log_gaps
    if anchor == "first_second":
        return log_gaps[..., 1:]
    return log_gaps[..., :-1] - xp.log(cutpoints[..., -1:] - cutpoints[..., 1:-1])
