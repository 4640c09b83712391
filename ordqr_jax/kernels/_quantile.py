"""The ordinal quantile model, and the conditional draws that its Gibbs kernels are made of.

Latent variables are in units of sigma: `error = (z - x beta) / sigma = theta w + tau sqrt(w) u`, where `w`
is standard exponential and `u` standard normal (Kozumi and Kobayashi 2011).
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._numerics.cutpoints import to_cutpoints
from ordqr_jax.distributions import asymmetric_laplace, gig
from ordqr_jax.distributions._arrays import FAR
from ordqr_jax.distributions._gig_transform import half_by_transform, half_squared_normal
from ordqr_jax.distributions._row_uniforms import four_uniforms
from ordqr_jax.kernels import _scale_step
from ordqr_jax.kernels._base import InverseGamma, Normal, matmul
from ordqr_jax.kernels._linalg import cholesky, solve_lower, solve_lower_transposed

GigMethod = Literal["transform", "rejection"]
Rows = Float[Array, " rows"]
Gram = Callable[[Rows], Float[Array, "columns columns"]]

# More products than this fall out of the cache, and then cost more to read than to compute.
_MOST_PRODUCTS = 2**20


class QuantilePosterior(NamedTuple):
    """The data, the quantile and the priors. Any of the arrays may be traced or batched.

    By default (OR1) sigma is 1, the first cut-point is 0, and `delta` holds the `levels - 2` log gaps.
    With `sigma_prior` and `fixed_cutpoints` (OR2) the first and the last cut-point are fixed, and each of
    the `levels - 3` entries of `delta` is the log of a gap over what is left up to the last cut-point.
    """

    x: Float[Array, "rows columns"]
    y: Int[Array, " rows"]  # from 0 to levels - 1
    p: Float[ArrayLike, ""]
    beta_prior: Normal  # or a `ScaledNormal`, which widens with sigma
    delta_prior: Normal  # its size, which may be 0, sets the number of levels
    sigma_prior: InverseGamma | None = None
    fixed_cutpoints: Float[Array, " 2"] | None = None


class Position(NamedTuple):
    """The parameters. `sigma` stays 1 unless it has a prior."""

    beta: Float[Array, " columns"]
    delta: Float[Array, " free"]
    sigma: Float[ArrayLike, ""] = 1.0


class Info(NamedTuple):
    """How the Metropolis step on `delta` went. Without a free cut-point, it counts as accepted."""

    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]


class BetaConditional(NamedTuple):
    """Given the latent variables, `factor.T @ (new beta - beta) - shift` is standard normal."""

    factor: Float[Array, "columns columns"]  # the lower Cholesky factor of the precision
    shift: Float[Array, " columns"]


def checked(posterior: QuantilePosterior, gig_method: GigMethod) -> QuantilePosterior:
    """`posterior`, with every real number in the dtype of `x`."""
    if gig_method not in (methods := ("transform", "rejection")):
        raise InputError(f"Unknown gig_method {gig_method!r}. {suggestion(gig_method, methods)}")
    if (posterior.sigma_prior is None) != (posterior.fixed_cutpoints is None):
        raise InputError(
            "Two fixed cut-points free the scale: give sigma_prior and fixed_cutpoints together."
        )
    dtype = jnp.result_type(posterior.x, float)
    fixed = None if posterior.fixed_cutpoints is None else jnp.asarray(posterior.fixed_cutpoints)
    cast = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), posterior._replace(fixed_cutpoints=fixed))
    rows, columns = cast.x.shape
    chex.assert_shape([posterior.y, *cast.beta_prior], [(rows,), (columns,), (columns, columns)])
    return cast._replace(y=jnp.asarray(posterior.y, jnp.int32))


def cast_position(posterior: QuantilePosterior, position: Position) -> Position:
    """`position` as arrays in the dtype of the data."""
    cast = Position(*(jnp.asarray(part, posterior.x.dtype) for part in position))
    chex.assert_shape(list(cast), [posterior.beta_prior.mean.shape, posterior.delta_prior.mean.shape, ()])
    return cast


def mixture_constants(p: ArrayLike) -> tuple[Array, Array]:
    """`theta` and `tau ** 2`."""
    spread = jnp.asarray(p * (1 - p))
    return (1 - 2 * p) / spread, 2 / spread


def error_bins(
    posterior: QuantilePosterior, position: Position, offset: Rows | None = None
) -> tuple[Rows, Rows]:
    """The interval that each row's error lies in. `offset` is added to `x @ beta`."""
    anchor: Literal["first", "first_last"] = "first" if posterior.fixed_cutpoints is None else "first_last"
    cutpoints = to_cutpoints(position.delta, anchor, posterior.fixed_cutpoints) / position.sigma
    # Dividing last lets XLA share the product among a sweep's calls.
    centre = matmul(position.beta, posterior.x.T)
    centre = (centre if offset is None else centre + offset) * (1 / position.sigma)
    lower, upper = jnp.full_like(centre, -FAR), jnp.full_like(centre, FAR)
    # A chain of selections vectorises, and a gather does not.
    for level, cutpoint in enumerate(cutpoints):
        lower = jnp.where(posterior.y == level + 1, cutpoint, lower)
        upper = jnp.where(posterior.y == level, cutpoint, upper)
    return lower - centre, upper - centre


def delta_log_ratio(
    posterior: QuantilePosterior, position: Position, delta: Array, offset: Rows | None = None
) -> Array:
    """The change in the log posterior, latent variables integrated out, on moving to `delta`."""

    def terms(at: Position) -> tuple[Rows, Array]:
        gap = at.delta - posterior.delta_prior.mean
        log_prior = -jnp.sum(gap[:, None] * posterior.delta_prior.precision * gap) / 2
        return asymmetric_laplace.log_bin_probability(
            *error_bins(posterior, at, offset), posterior.p
        ), log_prior

    (old_rows, old_prior), (new_rows, new_prior) = terms(position), terms(position._replace(delta=delta))
    # Subtracting before summing keeps the sum small, and so precise in float32.
    log_ratio = matmul(new_rows - old_rows, jnp.ones_like(old_rows)) + new_prior - old_prior
    return jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)


def move_delta(
    key: Array, posterior: QuantilePosterior, position: Position, step: ArrayLike, offset: Rows | None = None
) -> tuple[Position, Info]:
    """A random-walk Metropolis step, which proposes `delta + step @ noise`, or `step * noise` if scalar."""
    delta, dtype = position.delta, position.delta.dtype
    if not delta.size:
        return position, Info(jnp.ones((), dtype), jnp.array(True))
    noise_key, accept_key = jax.random.split(key)
    noise, step = jax.random.normal(noise_key, delta.shape, dtype), jnp.asarray(step, dtype)
    proposal = delta + (matmul(step, noise) if step.ndim == 2 else step * noise)
    rate = jnp.exp(jnp.minimum(delta_log_ratio(posterior, position, proposal, offset), 0))
    accepted = jax.random.uniform(accept_key, dtype=dtype) < rate
    return position._replace(delta=jnp.where(accepted, proposal, delta)), Info(rate, accepted)


def draw_mixing(
    key: Array, errors: Rows, p: ArrayLike, method: GigMethod, uniforms: Sequence[Array] | None = None
) -> Rows:
    """`w` given the errors. The transform uses three `uniforms` for each row, if they were drawn already."""
    if method == "rejection":
        tau_squared = mixture_constants(p)[1]
        mixing = gig.sample(key, 0.5, errors**2 / tau_squared, tau_squared / 4)
    else:
        radius, side, angle = four_uniforms(key, errors)[1:] if uniforms is None else uniforms
        # Here psi is 1 / (2 p (1 - p)), and sqrt(chi / psi) is p (1 - p) |error|.
        variance = jnp.asarray(p * (1 - p))
        mixing = half_by_transform(
            variance * jnp.abs(errors), 2 * variance * half_squared_normal(radius, angle), side
        )
    # A smaller w, which is about as rare as it is small, would round the other rows out of beta's precision.
    return jnp.maximum(mixing, 64 * jnp.finfo(mixing.dtype).eps)


def sigma_conditional(
    posterior: QuantilePosterior, position: Position, errors: Rows
) -> _scale_step.ScaleConditional:
    """The distribution of sigma given beta and z, with `w` integrated out."""
    assert posterior.sigma_prior is not None
    shape, scale = posterior.sigma_prior
    loss = jnp.sum(errors * jnp.where(errors < 0, posterior.p - 1, posterior.p))
    given_rows = InverseGamma(shape + errors.size, scale + position.sigma * loss)
    return _scale_step.conditional(given_rows, posterior.beta_prior, position.beta)


def augment(
    key: Array,
    posterior: QuantilePosterior,
    position: Position,
    method: GigMethod,
    offset: Rows | None = None,
) -> tuple[Position, Rows, Rows]:
    """Draw z, then sigma if it is free, then `w`. Gives the new position, the errors and `w`."""
    error_key, sigma_key, mixing_key = jax.random.split(key, 3)
    lower, upper = error_bins(posterior, position, offset)
    uniforms = four_uniforms(error_key, lower)
    errors = asymmetric_laplace.truncated_quantile(uniforms[0], lower, upper, posterior.p)
    if posterior.sigma_prior is not None:
        sigma = _scale_step.move(
            sigma_key, sigma_conditional(posterior, position, errors), jnp.asarray(position.sigma)
        )
        errors, position = errors * (position.sigma / sigma), position._replace(sigma=sigma)
    return position, errors, draw_mixing(mixing_key, errors, posterior.p, method, uniforms[1:])


def weighted_gram(x: Float[Array, "rows columns"]) -> Gram:
    """The function from weights to `x.T @ diag(weights) @ x`. Make it once, outside the sampling loop."""
    first, second = np.tril_indices(x.shape[1])
    if len(x) * len(first) > _MOST_PRODUCTS:
        return lambda weights: matmul(x.T * weights, x)
    # With each row's products at hand, a whole batch of chains needs one matrix product.
    products, place = x[:, first] * x[:, second], np.zeros((x.shape[1],) * 2, np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    return lambda weights: matmul(weights, products)[place]


def beta_conditional(
    posterior: QuantilePosterior, gram: Gram, position: Position, errors: Rows, mixing: Rows
) -> BetaConditional:
    """The distribution of beta given z and `w`, measured from the present beta so that nothing cancels."""
    prior = posterior.beta_prior
    precision = _scale_step.precision_given(prior, jnp.asarray(position.sigma))
    theta, tau_squared = mixture_constants(posterior.p)
    weights = 1 / (tau_squared * position.sigma**2 * mixing)
    score = matmul(position.sigma * (errors - theta * mixing) * weights, posterior.x)
    score += matmul(precision, prior.mean - position.beta)
    factor = cholesky(precision + gram(weights))
    return BetaConditional(factor, solve_lower(factor, score))


def move_beta(position: Position, conditional: BetaConditional, noise: Float[Array, " columns"]) -> Position:
    """Turn standard normal `noise` into a draw of beta."""
    change = solve_lower_transposed(conditional.factor, conditional.shift + noise)
    return position._replace(beta=position.beta + change)
