"""The ordinal probit sampler of Albert and Chib (2001): Algorithm 2 of Jeliazkov, Graves and Kutzbach (2008).

The level of row `i` is the bin between cut-points that holds `z[i] ~ Normal(x[i] @ beta, 1)`. The first
cut-point is 0, and `delta` holds the log gaps. With the prior `beta ~ Normal(b, inverse(P))`, a sweep draws

    delta | beta        by Metropolis from a Student-t at its mode, with z integrated out
    z | beta, delta     from the truncated normal
    beta | z            ~ Normal(B (P b + x'z), B), where B = inverse(P + x'x)
"""

from jaxtyping import Array, Float

from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._probit import Conditionals, ProbitPosterior, State, tailored_kernel
from ordqr_jax.kernels._quantile import Info, Position

__all__ = ["Info", "Position", "Posterior", "ProbitPosterior", "State", "kernel"]

Posterior = ProbitPosterior


def kernel(
    posterior: ProbitPosterior, delta_guess: Float[Array, " free"] | None = None, newton_steps: int = 3
) -> Kernel:
    """The kernel for `posterior`, which has two levels or more.

    Each sweep seeks the mode by `newton_steps` steps from `delta_guess`, or else from the gaps that match
    the levels' frequencies. Both affect the acceptance rate alone, provided that the guess is held fixed.
    """
    return tailored_kernel(Conditionals(posterior, "first"), delta_guess, newton_steps)
