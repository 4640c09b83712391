"""The ordinal probit model, and the conditional draws that its Gibbs kernels are made of.

Latent variables are held as standardised errors, `(z - x beta) / sigma`.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ordqr_jax._errors import InputError
from ordqr_jax._numerics.cutpoints import Anchor
from ordqr_jax.distributions import truncated_normal
from ordqr_jax.distributions._arrays import uniform_layers
from ordqr_jax.kernels import _tailored
from ordqr_jax.kernels._base import InverseGamma, Kernel, Normal, matmul
from ordqr_jax.kernels._linalg import cholesky, solve_lower
from ordqr_jax.kernels._quantile import BetaConditional, Info, Position, Rows, move_beta
from ordqr_jax.kernels._scale_step import draw_inverse_gamma, precision_given, prior_squares
from ordqr_jax.kernels._scaled_normal import ScaledNormal


class ProbitPosterior(NamedTuple):
    """The data and the priors. Any of the arrays may be traced or batched.

    By default sigma is 1, the first cut-point is 0, and `delta` holds the `levels - 2` log gaps. With
    `variance_prior` and two `fixed_cutpoints`, sigma is free and `delta` has `levels - 3` entries.
    """

    x: Float[Array, "rows columns"]
    y: Int[Array, " rows"]  # from 0 to levels - 1
    beta_prior: Normal  # or a `ScaledNormal`, which widens with sigma
    delta_prior: Normal  # its size, which may be 0, sets the number of levels
    variance_prior: InverseGamma | None = None  # on sigma ** 2
    fixed_cutpoints: Float[Array, " 2"] | None = None


class State(NamedTuple):
    """All that one sweep hands to the next."""

    position: Position


class Conditionals:
    """The conditional distributions of one posterior. Make it once, outside the sampling loop."""

    def __init__(self, posterior: ProbitPosterior, anchor: Anchor) -> None:
        free_scale = posterior.variance_prior is not None, posterior.fixed_cutpoints is not None
        if anchor == "first" and any(free_scale):
            raise InputError(
                "This kernel keeps sigma at 1. Remove variance_prior and fixed_cutpoints, "
                "or use probit_free_variance."
            )
        if anchor != "first" and not all(free_scale):
            raise InputError("Two fixed cut-points free the scale: give variance_prior and fixed_cutpoints.")
        self.dtype = jnp.result_type(posterior.x, float)
        fixed = None if anchor == "first" else jnp.asarray(posterior.fixed_cutpoints)
        cast = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, self.dtype), posterior._replace(fixed_cutpoints=fixed)
        )
        rows, columns = cast.x.shape
        chex.assert_shape([cast.y, *cast.beta_prior], [(rows,), (columns,), (columns, columns)])
        self.posterior = cast._replace(y=jnp.asarray(posterior.y, jnp.int32))
        self.anchor: Anchor = anchor
        # Rows come last, because XLA multiplies a vector by a tall, thin matrix slowly.
        self.columns = cast.x.T
        self.gram = matmul(self.columns, cast.x)

    def init(self, position: Position, rng_key: Array | None = None) -> State:
        cast = Position(*(jnp.asarray(part, self.dtype) for part in position))
        shapes = [self.posterior.beta_prior.mean.shape, self.posterior.delta_prior.mean.shape, ()]
        chex.assert_shape(list(cast), shapes)
        return State(cast)

    def delta(self, position: Position) -> _tailored.Target:
        """Delta given beta and sigma, with z integrated out."""
        _, y, _, prior, _, fixed = self.posterior
        sd = 1.0 if fixed is None else position.sigma
        return _tailored.Target(y, matmul(position.beta, self.columns), sd, prior, self.anchor, fixed)

    def beta(self, position: Position, errors: Rows) -> BetaConditional:
        """Beta given z and sigma, measured from the present beta so that nothing cancels."""
        prior = self.posterior.beta_prior
        precision = precision_given(prior, jnp.asarray(position.sigma))
        factor = cholesky(precision + self.gram / position.sigma**2)
        score = matmul(self.columns, errors) / position.sigma
        score += matmul(precision, prior.mean - position.beta)
        return BetaConditional(factor, solve_lower(factor, score))

    def variance(self, position: Position, errors: Rows) -> InverseGamma:
        """The square of sigma, given z and beta."""
        assert self.posterior.variance_prior is not None
        shape, scale = self.posterior.variance_prior
        if isinstance(prior := self.posterior.beta_prior, ScaledNormal):
            shape, scale = shape + prior.mean.size / 2, scale + prior_squares(prior, position.beta) / 2
        return InverseGamma(shape + errors.size / 2, scale + position.sigma**2 * jnp.sum(errors**2) / 2)

    def move_sigma(self, key: Array, position: Position, errors: Rows) -> tuple[Position, Rows]:
        """Draw sigma, if it is free. The errors are rescaled so that z stays where it was."""
        if self.posterior.variance_prior is None:
            return position, errors
        sigma = jnp.sqrt(draw_inverse_gamma(key, self.variance(position, errors)))
        return position._replace(sigma=sigma), errors * (position.sigma / sigma)

    def move_beta(self, key: Array, position: Position, errors: Rows) -> Position:
        noise = jax.random.normal(key, position.beta.shape, self.dtype)
        return move_beta(position, self.beta(position, errors), noise)


def draw_errors(key: Array, lower: Rows, upper: Rows) -> Rows:
    """The errors, given their bins."""
    return truncated_normal.quantile(uniform_layers(key, 2, lower)[0], lower, upper)


def tailored_kernel(given: Conditionals, delta_guess: Array | None, newton_steps: int) -> Kernel:
    """Sweeps of delta, z, sigma if it is free, and beta."""

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        delta_key, error_key, sigma_key, beta_key = jax.random.split(rng_key, 4)
        target = given.delta(state.position)
        proposal = _tailored.tailor(target, delta_guess, newton_steps)
        delta, info = _tailored.step(delta_key, target, proposal, state.position.delta)
        errors = draw_errors(error_key, *_tailored.bins(target, delta))
        position, errors = given.move_sigma(sigma_key, state.position._replace(delta=delta), errors)
        return State(given.move_beta(beta_key, position, errors)), info

    return Kernel(given.init, step)
