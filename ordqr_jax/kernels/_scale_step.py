"""The conditional distribution of the quantile model's sigma.

Under a `Normal` prior on beta it is inverse gamma. A `ScaledNormal` adds the factor
`sigma ** -columns * exp(-squares / (2 sigma ** 2))`, where `squares` is the prior's quadratic form in beta.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ordqr_jax.distributions import gig
from ordqr_jax.kernels._base import InverseGamma, Normal, matmul
from ordqr_jax.kernels._scaled_normal import ScaledNormal

Scalar = Float[Array, ""]
# Where the density of log sigma is summed to normalise it, in sds from its mode.
_GRID = np.linspace(-16, 16, 129)


class ScaleConditional(NamedTuple):
    """Its density goes as `sigma ** -(shape + 1) exp(-scale / sigma - squares / (2 sigma**2))`."""

    shape: Scalar
    scale: Scalar
    squares: Scalar | None = None


def prior_squares(prior: Normal, beta: Array) -> Scalar:
    """The quadratic form in the prior's exponent."""
    gap = beta - prior.mean
    return matmul(gap, matmul(prior.precision, gap))


def precision_given(prior: Normal, sigma: Array) -> Array:
    """The prior's precision when the error's scale is `sigma`, which may differ by coefficient."""
    return prior.precision / jnp.outer(sigma, sigma) if isinstance(prior, ScaledNormal) else prior.precision


def conditional(given_rows: InverseGamma, prior: Normal, beta: Array) -> ScaleConditional:
    """The distribution that the rows and sigma's own prior give, times what beta's prior says of sigma."""
    if not isinstance(prior, ScaledNormal):
        return ScaleConditional(*given_rows)
    return ScaleConditional(given_rows.shape + beta.size, given_rows.scale, prior_squares(prior, beta))


def draw_inverse_gamma(key: Array, distribution: InverseGamma) -> Array:
    """One draw, as a limit of the GIG, whose loop is bounded (that of `jax.random.gamma` is not)."""
    return gig.sample(key, -distribution.shape, 2 * distribution.scale, 0)


def move(key: Array, law: ScaleConditional, sigma: Array) -> Array:
    """An exact draw if `law` is inverse gamma, and otherwise a Metropolis step from `sigma`.

    The proposal replaces the square of `1 / sigma` by its tangent at the mode. However strong the prior,
    about two proposals in three or more are accepted.
    """
    if law.squares is None:
        return draw_inverse_gamma(key, InverseGamma(law.shape, law.scale))
    draw_key, accept_key = jax.random.split(key)
    mode = _inverse_mode(law)
    proposal = draw_inverse_gamma(draw_key, InverseGamma(law.shape, law.scale + law.squares * mode))
    log_ratio = law.squares * ((1 / sigma - mode) ** 2 - (1 / proposal - mode) ** 2) / 2
    return jnp.where(-jax.random.exponential(accept_key, dtype=sigma.dtype) < log_ratio, proposal, sigma)


def log_density(law: ScaleConditional, sigma: Array) -> Scalar:
    """The normalised log density. Its constant comes from the trapezoid rule in log sigma."""
    mode = _inverse_mode(law)
    bend = 0 if law.squares is None else law.squares * mode**2

    def from_mode(log_ratio: Array) -> Array:
        linear, square = jnp.expm1(log_ratio), jnp.expm1(2 * log_ratio)
        return law.shape * log_ratio - law.scale * mode * linear - bend * square / 2

    grid = jax.lax.rsqrt(law.shape + bend) * _GRID
    return (
        from_mode(-jnp.log(sigma * mode)) - logsumexp(from_mode(grid)) - jnp.log(sigma * (grid[1] - grid[0]))
    )


def _inverse_mode(law: ScaleConditional) -> Scalar:
    """One over the sigma at which the density of log sigma peaks."""
    squares = 0 if law.squares is None else law.squares
    return 2 * law.shape / (law.scale + jnp.sqrt(law.scale**2 + 4 * squares * law.shape))
