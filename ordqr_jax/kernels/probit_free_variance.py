"""The ordinal probit sampler of Chen and Dey (2000): Algorithm 3 of Jeliazkov, Graves and Kutzbach (2008).

The level of row `i` is the bin between cut-points that holds `z[i] ~ Normal(x[i] @ beta, sigma ** 2)`, and
two cut-points are fixed. With the prior `beta ~ Normal(b, inverse(P))`, a sweep draws

    delta | beta, sigma     by Metropolis from a Student-t at its mode, with z integrated out
    z | beta, delta, sigma  from the truncated normal
    sigma ** 2 | beta, z    ~ InverseGamma(shape + rows / 2, scale + sum((z - x beta) ** 2) / 2)
    beta | sigma, z         ~ Normal(B (P b + x'z / sigma ** 2), B), where B = inverse(P + x'x / sigma ** 2)

A `ScaledNormal` prior has `P / sigma ** 2` in place of `P`. It adds `columns / 2` to the variance's shape,
and `(beta - b)' P (beta - b) / 2` to its scale.
"""

from typing import Literal

from jaxtyping import Array, Float

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._probit import Conditionals, ProbitPosterior, State, tailored_kernel
from ordqr_jax.kernels._quantile import Info, Position

__all__ = ["Info", "Position", "Posterior", "ProbitPosterior", "State", "kernel"]

Posterior = ProbitPosterior


def kernel(
    posterior: ProbitPosterior,
    anchor: Literal["first_last", "first_second"] = "first_last",
    delta_guess: Float[Array, " free"] | None = None,
    newton_steps: int = 3,
) -> Kernel:
    """The kernel for `posterior`. Its `init` needs no key.

    Args:
        posterior: The data and the priors, with three levels or more, `variance_prior` and `fixed_cutpoints`.
        anchor: Which cut-points are fixed. Under "first_second", `delta` holds the log gaps above them; under
            "first_last", the log of each gap over what is left up to the last cut-point.
        delta_guess: Where each sweep's search for the mode of `delta` starts. By default, at the gaps that
            match the levels' frequencies. Held fixed, it affects the acceptance rate alone.
        newton_steps: How many steps that search takes.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> from ordqr_jax.kernels import InverseGamma, Normal, ScaledNormal
    >>> x, y, prior = jnp.ones((4, 1)), jnp.arange(4), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, ScaledNormal(*prior), prior, InverseGamma(2.0, 1.0), (0.0, 1.0)))
    >>> state = sampler.init(Position(beta=jnp.zeros(1), delta=jnp.zeros(1)))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
    >>> state.position.sigma.shape
    ()
    """
    if anchor not in (anchors := ("first_last", "first_second")):
        raise InputError(f"Unknown anchor {anchor!r}. {suggestion(anchor, anchors)}")
    return tailored_kernel(Conditionals(posterior, anchor), delta_guess, newton_steps)
