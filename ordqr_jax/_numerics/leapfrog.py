"""The rules of a Hamiltonian path, for NumPy and JAX alike. Lengths are angles.

On a standard normal, the exact path is a rotation of (position, momentum). A leapfrog whose kicks have
length tan(angle / 2) and whose drift has length sin(angle) is that rotation, so its error comes only from
what is not normal in the target, and a quarter turn, which gives an independent draw, needs few gradients.
Like any leapfrog it is reversible and keeps volume, so the Metropolis test makes it exact for any target.
"""

import math
from typing import Any

from ordqr_jax._numerics.arrays import namespace

QUARTER_TURN = math.pi / 2
_TARGET_ACCEPTANCE = 0.8
_MOST_LEAPFROGS = 512
# A path may fall short by this share of a step, if that saves one.
_SHORTFALL = 0.15
# A path's length varies by this share either way, so that no direction comes back to where it began.
_JITTER = 0.25
# An error in the energy beyond this is a divergence, as in Stan.
_DIVERGENCE = 1000.0


def count_and_angle(step_size: Any, length: Any, uniform: Any) -> tuple[Any, Any]:
    """The leapfrogs of a path of about this length, in steps of about `step_size` or less."""
    xp = namespace(step_size, length, uniform)
    count = xp.clip(xp.ceil(length / step_size - _SHORTFALL), 1, _MOST_LEAPFROGS)
    return count.astype(int), xp.minimum(step_size, length / count) * (1 + _JITTER * (2 * uniform - 1))


def leapfrog_lengths(angle: Any) -> tuple[Any, Any]:
    """The lengths of each of the two kicks, and of the drift between them."""
    xp = namespace(angle)
    return xp.tan(angle / 2), xp.sin(angle)


def verdict(energy_error: Any) -> tuple[Any, Any]:
    """The chance that a path's end is accepted, and whether the path diverged."""
    xp = namespace(energy_error)
    # Written so that NaN is a divergence too.
    is_divergent = ~(energy_error < _DIVERGENCE)
    return xp.where(is_divergent, 0, xp.exp(xp.minimum(-energy_error, 0))), is_divergent


def adapted(step_size: Any, acceptance_rate: Any, gain: Any) -> Any:
    """The step size, nudged towards the one that gives the target rate."""
    xp = namespace(step_size, acceptance_rate, gain)
    return xp.minimum(step_size * xp.exp(gain * (acceptance_rate - _TARGET_ACCEPTANCE)), QUARTER_TURN)
