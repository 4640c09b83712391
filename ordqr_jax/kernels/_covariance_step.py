"""The errors' free covariance matrix, given the errors and the coefficients.

It is inverse Wishart if its prior is, and beta's prior is a plain `Normal`. Otherwise it moves by Metropolis,
from an inverse Wishart with nearly the same mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ordqr_jax.kernels import _linalg, _scale_step, _wishart
from ordqr_jax.kernels._base import InverseGamma, Normal, matmul
from ordqr_jax.kernels._scaled_normal import ScaledNormal
from ordqr_jax.kernels._wishart import InverseWishart, Matrix

Scalar = Float[Array, ""]


class VariancesAndCorrelations(NamedTuple):
    """Independent priors on each variance and on the correlations (Barnard, McCulloch and Meng 2000).

    The fields of `variance` have an entry for each outcome. `rho` is on the pairs (0, 1), (0, 2), ...,
    (1, 2), ..., truncated to positive definite matrices. This prior can be as weak as one outcome's, whereas
    an inverse Wishart shrinks each variance as much as one more row for every other outcome would.
    """

    variance: InverseGamma
    rho: Normal


CovariancePrior = InverseWishart | VariancesAndCorrelations


class Target(NamedTuple):
    prior: CovariancePrior
    n_rows: int
    scatter: Matrix
    beta_prior: Normal
    beta: Float[Array, " columns"]
    # The outcome of each coefficient.
    owner: np.ndarray


def is_conjugate(prior: CovariancePrior, beta_prior: Normal) -> bool:
    return isinstance(prior, InverseWishart) and not isinstance(beta_prior, ScaledNormal)


def proposal(target: Target) -> InverseWishart:
    """The conditional itself if it is conjugate. It never depends on the present covariance."""
    prior, n_rows, scatter, beta_prior, beta, owner = target
    size = len(scatter)
    # Beside `law`, the target has `sd ** -power * exp(-squares / (2 sd ** 2))` for each outcome.
    if isinstance(prior, InverseWishart):
        law, powers = _wishart.updated(prior, n_rows, scatter), jnp.zeros(size)
    else:
        df = max(n_rows - size - 1, size + 1)
        law = InverseWishart(jnp.asarray(df, float), scatter + 2 * prior.variance.scale * jnp.eye(size))
        powers = jnp.maximum(2 * prior.variance.shape + n_rows - df, jnp.zeros(size))
    if is_conjugate(prior, beta_prior):
        return law
    scale = law.scale
    if isinstance(beta_prior, ScaledNormal):
        gaps = (beta - beta_prior.mean) * (owner == np.arange(size)[:, None])
        squares = (matmul(gaps, beta_prior.precision) * gaps).sum(axis=1)
        slopes = scale / jnp.diag(scale)
        scale, powers = (
            scale + matmul(slopes * squares, slopes.T),
            powers + np.bincount(owner, minlength=size),
        )
    # To first order, this moves the mode as those factors do.
    return InverseWishart(
        law.df, _linalg.inverse(_linalg.inverse(scale) + jnp.diag(powers / jnp.diag(scale)) / law.df)
    )


def log_weight(target: Target, law: InverseWishart, covariance: Matrix) -> Scalar:
    """The target's log density over the proposal's, up to a constant."""
    prior, n_rows, scatter, beta_prior, beta, owner = target
    size, variances = len(scatter), jnp.diag(covariance)
    sds = jnp.sqrt(variances)
    if isinstance(prior, InverseWishart):
        power, scale, total = prior.df + n_rows - law.df, prior.scale + scatter - law.scale, jnp.zeros(())
    else:
        power, scale = n_rows - size - 1 - law.df, scatter - law.scale
        rho = (covariance / jnp.outer(sds, sds))[np.triu_indices(size, 1)]
        # Each correlation is an entry of the covariance over two sds, whence the power of `size - 1`.
        total = -jnp.sum(
            (2 * prior.variance.shape + size + 1) * jnp.log(sds) + prior.variance.scale / variances
        )
        total -= _scale_step.prior_squares(prior.rho, rho) / 2
    if isinstance(beta_prior, ScaledNormal):
        standard = beta_prior.mean + (beta - beta_prior.mean) / sds[owner]
        total -= jnp.log(sds)[owner].sum() + _scale_step.prior_squares(beta_prior, standard) / 2
    log_root = jnp.log(jnp.diag(jnp.linalg.cholesky(covariance))).sum()
    return total - power * log_root - jnp.sum(scale * _linalg.inverse(covariance)) / 2


def log_acceptance(target: Target, law: InverseWishart, current: Matrix, proposed: Matrix) -> Scalar:
    """The log probability that a move from `current` to `proposed` is accepted."""
    if is_conjugate(target.prior, target.beta_prior):
        return jnp.zeros(())
    old, new = jax.vmap(lambda covariance: log_weight(target, law, covariance))(
        jnp.stack([current, proposed])
    )
    return jnp.where(jnp.isnan(new - old), -jnp.inf, jnp.minimum(new - old, 0))


def step(key: Array, target: Target, law: InverseWishart, current: Matrix) -> tuple[Matrix, Array, Scalar]:
    """The next covariance, whether it moved, and the log probability that it would."""
    if is_conjugate(target.prior, target.beta_prior):
        return _wishart.sample(key, law), jnp.array(True), jnp.zeros(())
    draw_key, accept_key = jax.random.split(key)
    proposed = _wishart.sample(draw_key, law)
    log_rate = log_acceptance(target, law, current, proposed)
    accepted = -jax.random.exponential(accept_key) <= log_rate
    return jnp.where(accepted, proposed, current), accepted, log_rate
