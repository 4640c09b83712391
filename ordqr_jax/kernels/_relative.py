"""The Gibbs sweep that BORPS and the composite model share: BORPS is its case of one quantile.

The data identify neither the latent scale nor the mean of `alpha`, and a chain that carries them drifts.
So each is drawn as the papers draw it, and then at once divided or subtracted out of everything else.
"""

from typing import Literal, NamedTuple, TypeVar, get_args

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax.distributions import gig, truncated_normal
from ordqr_jax.distributions._arrays import open_uniform
from ordqr_jax.kernels import _free_cutpoints as free
from ordqr_jax.kernels import penalty
from ordqr_jax.kernels._base import Normal, matmul
from ordqr_jax.kernels._linalg import cholesky, solve_lower, solve_lower_transposed

CutpointStep = Literal["collapsed", "uniform"]
BetaPrior = Normal | penalty.Penalty
T = TypeVar("T")


class Problem(NamedTuple):
    x: Float[Array, "rows columns"]
    y: Int[Array, " rows"]
    quantiles: Float[Array, " quantiles"]
    beta_prior: BetaPrior
    cutpoint_prior: free.CutpointPrior


class State(NamedTuple):
    """In units of sigma. `alpha` has mean 0, and `z` holds the latent responses."""

    beta: Float[Array, " columns"]
    alpha: Float[Array, " quantiles"]
    cutpoints: Float[Array, " cutpoints"]
    z: Float[Array, " rows"]


class Info(NamedTuple):
    """The share of cut-points that moved, and the penalty's strength (0 under a normal prior)."""

    acceptance_rate: Float[Array, ""]
    lambda_: Float[Array, ""]


def problem(
    x: Array, y: Array, quantiles: ArrayLike, beta_prior: BetaPrior, cutpoint_prior: free.CutpointPrior
) -> Problem:
    """The arguments of a kernel, with every real number in the dtype of `x`."""
    dtype = jnp.result_type(x, float)
    x, quantiles, *priors = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype), (x, quantiles, beta_prior, cutpoint_prior)
    )
    chex.assert_shape(y, x.shape[:1])
    return Problem(x, jnp.asarray(y, jnp.int32), jnp.atleast_1d(quantiles), *priors)


def check_step(cutpoint_step: str) -> None:
    if cutpoint_step not in (steps := get_args(CutpointStep)):
        raise InputError(f"Unknown cutpoint_step {cutpoint_step!r}. {suggestion(cutpoint_step, steps)}")


def start(key: Array, beta: Array, alpha: Array, cutpoints: Array, data: Problem) -> State:
    """A state whose latent responses lie in their bins."""
    beta, alpha, cutpoints = (jnp.asarray(value, data.x.dtype) for value in (beta, alpha, cutpoints))
    chex.assert_shape([beta, alpha], [data.x.shape[1:], data.quantiles.shape])
    cutpoints -= alpha.mean()
    z = _sample_z(key, matmul(data.x, beta), jnp.ones_like(data.x[:, 0]), cutpoints, data.y)
    return State(beta, alpha - alpha.mean(), cutpoints, z)


def sweep(key: Array, state: State, data: Problem, cutpoint_step: CutpointStep) -> tuple[State, Info]:
    scale_key, prior_key, v_key, beta_key, cutpoint_key, z_key = jax.random.split(key, 6)
    state = _rescale(scale_key, state, data)
    prior, lambda_ = _as_normal(prior_key, state.beta, data.beta_prior)

    # Given v, quantile k sees z as normal with mean x'beta + alpha_k + offset, and precision `weight`.
    spread = (data.quantiles * (1 - data.quantiles))[:, None]
    v = gig.sample_half(v_key, _residuals(state, data) ** 2 * spread / 2, 1 / (2 * spread))
    # A smaller v, which is about as rare as it is small, would round the other rows out of the precision.
    v = jnp.maximum(v, 64 * jnp.finfo(v.dtype).eps)
    weight, offset = spread / (2 * v), (1 - 2 * data.quantiles)[:, None] / spread * v
    beta, alpha, cutpoints = _sample_coefficients(beta_key, state, weight, offset, prior, data)

    sd = jax.lax.rsqrt(weight.sum(0))
    mean = matmul(data.x, beta) + (weight * (alpha[:, None] + offset)).sum(0) * sd**2
    if cutpoint_step == "collapsed":
        cutpoints, rate = free.collapsed_step(cutpoint_key, cutpoints, mean, sd, data.y, data.cutpoint_prior)
    z = _sample_z(z_key, mean, sd, cutpoints, data.y)
    if cutpoint_step == "uniform":
        cutpoints, rate = free.uniform_step(cutpoint_key, cutpoints, z, data.y, data.cutpoint_prior)
    return State(beta, alpha, cutpoints, z), Info(rate, lambda_)


def _residuals(state: State, data: Problem) -> Float[Array, "quantiles rows"]:
    return state.z - matmul(data.x, state.beta) - state.alpha[:, None]


def _rescale(key: Array, state: State, data: Problem) -> State:
    """Multiply the state by a gamma draw of 1 / sigma, with v integrated out; the priors may refuse it."""

    def log_prior(state: State) -> Array:
        cutpoint_term = free.log_prior(state.cutpoints, data.cutpoint_prior)
        if isinstance(data.beta_prior, Normal):
            gap = state.beta - data.beta_prior.mean
            return cutpoint_term - matmul(gap, matmul(data.beta_prior.precision, gap)) / 2
        return cutpoint_term + penalty.log_density(state.beta, data.beta_prior)

    factor_key, accept_key = jax.random.split(key)
    residuals = _residuals(state, data)
    loss = jnp.sum(residuals * (data.quantiles[:, None] - (residuals < 0)))
    # A penalty has almost no scale of its own, so it cancels the coefficients' part of the Jacobian.
    left_out = 0 if isinstance(data.beta_prior, Normal) else len(state.beta)
    dimension = sum(len(part) for part in state) - 1
    factor = gig.sample(factor_key, dimension - left_out, 0.0, 2 * loss)
    proposal = State(*(factor * part for part in state))
    log_ratio = log_prior(proposal) - log_prior(state) + left_out * jnp.log(factor)
    return _accept(accept_key, log_ratio, proposal, state)


def _as_normal(key: Array, beta: Array, prior: BetaPrior) -> tuple[Normal, Array]:
    """The normal prior that holds for this sweep, and lambda."""
    if isinstance(prior, Normal):
        return prior, jnp.zeros((), beta.dtype)
    lambda_key, precision_key = jax.random.split(key)
    lambda_ = penalty.sample_lambda(lambda_key, beta, prior)
    precisions = penalty.sample_precisions(precision_key, beta, lambda_, prior)
    return Normal(jnp.zeros_like(beta), jnp.diag(precisions)), lambda_


def _sample_coefficients(
    key: Array, state: State, weight: Array, offset: Array, prior: Normal, data: Problem
) -> tuple[Array, Array, Array]:
    """beta and alpha in one block, then alpha and the cut-points measured from the new mean of alpha."""
    draw_key, accept_key = jax.random.split(key)
    x, n_quantiles = data.x, len(state.alpha)
    # The cut-points' prior is centred on the mean of alpha, so it bears on alpha too.
    pull = 1 / (n_quantiles * data.cutpoint_prior.sd**2)
    cross = matmul(weight, x)
    precision = jnp.block(
        [
            [matmul(x.T * weight.sum(0), x) + prior.precision, cross.T],
            [cross, jnp.diag(weight.sum(1)) + pull * len(state.cutpoints) / n_quantiles],
        ]
    )
    # Measured from the present values, nothing cancels.
    response = weight * (_residuals(state, data) - offset)
    linear = jnp.concatenate(
        [
            matmul(response.sum(0), x) + matmul(prior.precision, prior.mean - state.beta),
            response.sum(1) + pull * state.cutpoints.sum(),
        ]
    )
    root = cholesky(precision)
    noise = jax.random.normal(draw_key, linear.shape, linear.dtype)
    draw = solve_lower_transposed(root, solve_lower(root, linear) + noise)
    beta, alpha = state.beta + draw[:-n_quantiles], state.alpha + draw[-n_quantiles:]

    cutpoints = state.cutpoints - alpha.mean()
    new, old = (
        free.log_dirichlet_factors(c, data.cutpoint_prior).sum() for c in (cutpoints, state.cutpoints)
    )
    return _accept(accept_key, new - old, (beta, alpha - alpha.mean(), cutpoints), state[:3])


def _sample_z(key: Array, mean: Array, sd: Array, cutpoints: Array, y: Array) -> Array:
    lower, upper = (edge[y] for edge in free.edges(cutpoints))
    z = mean + sd * truncated_normal.sample(key, (lower - mean) / sd, (upper - mean) / sd)
    return jnp.clip(z, lower, upper)


def _accept(key: Array, log_ratio: Array, proposal: T, current: T) -> T:
    accepted = jnp.log(open_uniform(key, (), log_ratio.dtype)) < log_ratio
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, current)
