"""A blocked Gibbs sampler for ordinal quantile regression with group effects.

It extends the sampler of Rahman and Vossmeyer (2019) for binary panels. The level of row `i` is the bin
between cut-points that holds

    z[i] = x[i] @ beta + covariates[i] @ effects[group[i]] + sigma * error[i]

where the error is asymmetric Laplace at the quantile `p`, and each group's effects are normal with mean 0
and covariance `root @ root.T`. In the notation of `quantile_gibbs`, a sweep draws

    the latent scale                 by Metropolis, with z and w integrated out, if no two cut-points fix it
    delta | beta, effects, sigma     likewise, by a random walk
    z, sigma, w                      as in `quantile_gibbs`
    beta | z, w, sigma, root         with the effects integrated out
    effects | beta, z, w, sigma, root
    root | root ** -1 effects, ...   as regression coefficients, which mixes well if groups are small
    root | effects                   from a GIG or by Metropolis, which mixes well if groups are large

The last two steps interweave (Yu and Meng 2011). Whatever a step integrates out is drawn afresh before it is
used, so neither z nor w outlives a sweep.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax._errors import InputError
from ordqr_jax.distributions import asymmetric_laplace
from ordqr_jax.kernels import _group_effects, _quantile, _scale_step
from ordqr_jax.kernels._base import InverseGamma, Kernel, Normal, matmul
from ordqr_jax.kernels._group_effects import GroupPrior

__all__ = ["GroupPrior", "Info", "PanelPosterior", "Position", "Posterior", "State", "kernel"]


class PanelPosterior(NamedTuple):
    """The data, the quantile and the priors. Any of the arrays may be traced or batched.

    The fields that `quantile_gibbs.Posterior` has mean the same here. Rows may come in any order, and a
    group may have any number of them, or none. `group_prior` is in the units of z, even if sigma is free.
    """

    x: Float[Array, "rows columns"]
    y: Int[Array, " rows"]  # from 0 to levels - 1
    group: Int[Array, " rows"]  # from 0 to groups - 1
    covariates: Float[Array, "rows effects"]  # a column of ones for a random intercept
    p: Float[ArrayLike, ""]
    beta_prior: Normal
    delta_prior: Normal
    group_prior: GroupPrior
    sigma_prior: InverseGamma | None = None
    fixed_cutpoints: Float[Array, " 2"] | None = None


Posterior = PanelPosterior


class Position(NamedTuple):
    """The parameters. The length of `effects` sets the number of groups."""

    beta: Float[Array, " columns"]
    delta: Float[Array, " free"]
    effects: Float[Array, "groups effects"]
    # The lower Cholesky factor of the effects' covariance. For independent effects, the sds on a diagonal.
    root: Float[Array, "effects effects"]
    sigma: Float[ArrayLike, ""] = 1.0

    @property
    def sds(self) -> Float[Array, " effects"]:
        """The effects' standard deviations."""
        return jnp.linalg.norm(self.root, axis=-1)

    @property
    def correlation(self) -> Float[Array, "effects effects"]:
        """The effects' correlation matrix."""
        unit = self.root / self.sds[..., None]
        return matmul(unit, unit.mT)


class State(NamedTuple):
    """All that one sweep hands to the next."""

    position: Position


class Info(NamedTuple):
    """How the Metropolis step on `delta` went, and whether the covariance moved given the effects."""

    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]
    covariance_accepted: Bool[Array, ""]


def kernel(posterior: PanelPosterior, delta_step: ArrayLike) -> Kernel:
    """The kernel for `posterior`. It works in the dtype of `x`, and its `init` needs no key.

    Args:
        posterior: The data, the quantile and the priors.
        delta_step: The sd of the Metropolis proposal for `delta`, or the Cholesky factor of its covariance.
            `step(key, state, stretch)` multiplies it by `stretch`, for tuning.

    A random intercept for each of three groups. The effects may start at 0, but `root` must be invertible:

    >>> x, y, group = jnp.ones((6, 1)), jnp.array([0, 1, 2, 2, 0, 1]), jnp.array([0, 1, 2, 2, 0, 0])
    >>> prior = Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, group, x, 0.25, prior, prior, GroupPrior(sd_scale=2.0)), 0.5)
    >>> state = sampler.init(Position(jnp.zeros(1), jnp.zeros(1), jnp.zeros((3, 1)), jnp.eye(1)))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(0), state)
    >>> state.position.effects.shape
    (3, 1)
    """
    shared = {name: getattr(posterior, name) for name in _quantile.QuantilePosterior._fields}
    pooled = _quantile.checked(_quantile.QuantilePosterior(**shared), "transform")
    dtype, group = pooled.x.dtype, jnp.asarray(posterior.group, jnp.int32)
    chex.assert_shape([group, posterior.covariates], [pooled.y.shape, (len(group), None)])
    covariates = jnp.asarray(posterior.covariates, dtype).T
    size, (sd_scale, lkj) = len(covariates), posterior.group_prior
    prior = GroupPrior(
        jnp.asarray(sd_scale, dtype), None if lkj is None or size == 1 else jnp.asarray(lkj, dtype)
    )
    theta, tau_squared = _quantile.mixture_constants(pooled.p)

    def init(position: Position, rng_key: Array | None = None) -> State:
        position = Position(*(jnp.asarray(part, dtype) for part in position))
        shapes = [pooled.beta_prior.mean.shape, pooled.delta_prior.mean.shape, (None, size), (size, size), ()]
        chex.assert_shape(list(position), shapes)
        if prior.lkj is not None and len(position.effects) <= size:
            raise InputError(
                f"{len(position.effects)} groups cannot show how {size} effects are correlated. "
                "Give more groups than effects, or leave out lkj to make the effects independent."
            )
        return State(position)

    def step(rng_key: Array, state: State, stretch: ArrayLike = 1.0) -> tuple[State, Info]:
        scale_key, delta_key, augment_key, beta_key, standard_key, root_key = jax.random.split(rng_key, 6)
        beta, delta, effects, root, sigma = state.position
        offset = (covariates * effects[group].T).sum(axis=0)
        if pooled.fixed_cutpoints is None:
            factor = _scale_factor(scale_key, pooled, prior, state.position, offset)
            beta, delta, root, offset = factor * beta, delta + jnp.log(factor), factor * root, factor * offset
        common, info = _quantile.move_delta(
            delta_key,
            pooled,
            _quantile.Position(beta, delta, sigma),
            jnp.asarray(delta_step) * stretch,
            offset,
        )
        common, errors, mixing = _quantile.augment(augment_key, pooled, common, "transform", offset)

        # The regression is measured from the present beta, so that nothing cancels.
        sigma = jnp.asarray(common.sigma)
        response, weights = offset + sigma * (errors - theta * mixing), 1 / (tau_squared * sigma**2 * mixing)
        regression = _group_effects.Regression(pooled.x.T, covariates, group, response, weights)
        change_prior = Normal(
            pooled.beta_prior.mean - beta, _scale_step.precision_given(pooled.beta_prior, sigma)
        )
        change, standard = _group_effects.draw_coefficients(
            beta_key, regression, change_prior, root, len(effects)
        )

        regression = regression._replace(response=response - matmul(change, regression.x))
        root, effects = _group_effects.move_root_given_standard(
            standard_key, regression, standard, root, prior
        )
        root, moved = _group_effects.move_root_given_effects(root_key, effects, root, prior)
        return State(Position(beta + change, common.delta, effects.T, root, sigma)), Info(*info, moved)

    return Kernel(init, step)


def _scale_factor(
    key: Array, pooled: _quantile.QuantilePosterior, prior: GroupPrior, at: Position, offset: Array
) -> Array:
    """What a Metropolis step multiplies beta, the cut-points, the effects and their root by, all at once.

    Each of them holds the others to the present scale, along which the other steps therefore only creep.
    """
    noise_key, accept_key = jax.random.split(key)
    dtype, sigma = offset.dtype, jnp.asarray(at.sigma)
    log_factor = 3.5 * (len(offset) + 30) ** -0.5 * jax.random.normal(noise_key, dtype=dtype)
    lower, upper = _quantile.error_bins(pooled, _quantile.Position(at.beta, at.delta, sigma), offset)
    beta_prior = Normal(pooled.beta_prior.mean, _scale_step.precision_given(pooled.beta_prior, sigma))

    def terms(log_factor: Any) -> tuple[Array, Array]:
        factor = jnp.exp(log_factor)
        squares = (
            _scale_step.prior_squares(beta_prior, factor * at.beta)
            + _scale_step.prior_squares(pooled.delta_prior, at.delta + log_factor)
            + ((factor * at.sds / prior.sd_scale) ** 2).sum()
        )
        rows = asymmetric_laplace.log_bin_probability(factor * lower, factor * upper, pooled.p)
        return rows, (len(at.beta) + len(at.root)) * log_factor - squares / 2

    (old_rows, old_prior), (new_rows, new_prior) = terms(jnp.zeros((), dtype)), terms(log_factor)
    log_ratio = matmul(new_rows - old_rows, jnp.ones_like(old_rows)) + new_prior - old_prior
    return jnp.where(-jax.random.exponential(accept_key, dtype=dtype) < log_ratio, jnp.exp(log_factor), 1)
