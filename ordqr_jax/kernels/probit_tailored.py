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
    """The kernel for `posterior`. Its `init` needs no key.

    Args:
        posterior: The data and the priors, with two levels or more.
        delta_guess: Where each sweep's search for the mode of `delta` starts. By default, at the gaps that
            match the levels' frequencies. Held fixed, it affects the acceptance rate alone.
        newton_steps: How many steps that search takes.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> from ordqr_jax.kernels import Normal
    >>> x, y, prior = jnp.ones((4, 1)), jnp.array([0, 1, 2, 1]), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, prior, prior))
    >>> state = sampler.init(Position(beta=jnp.zeros(1), delta=jnp.zeros(1)))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
    >>> state.position.beta.shape
    (1,)
    """
    return tailored_kernel(Conditionals(posterior, "first"), delta_guess, newton_steps)
