"""What `prior.penalty` means to a model: which coefficients it shrinks, on what scale, and how hard."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ordqr_jax._models.prior import Prior
from ordqr_jax.distributions._gig_transform import half_by_transform
from ordqr_jax.kernels import _hamiltonian as hamiltonian
from ordqr_jax.kernels.penalty import Lasso, LHalf, Penalty

# Tian et al.'s gamma prior on lambda, here for standardised coefficients measured in error sds.
LAMBDA_SHAPE = LAMBDA_RATE = 0.5
_KINDS = {"lasso": (Lasso, 1.0), "l_half": (LHalf, 2.0)}
# Each try at a gamma draw succeeds over 95% of the time, so all of them fail once in 10 ** 10.
_GAMMA_TRIES = 8
_GAMMA_UNIFORMS = 2 * _GAMMA_TRIES + 1

Stack = Float[np.ndarray, "sets rows columns"]


class Shrinkage(NamedTuple):
    """A penalty on those of a position's leading coordinates that `where` marks.

    The formulas are those of `kernels.penalty`. Here the kind of penalty is a number and no draw needs a
    loop, so that one small program serves both kinds.
    """

    # Each coefficient's log density falls by lambda times its size to the power `1 / root`.
    root: Float[Array, ""]
    # Of lambda's gamma prior.
    shape: Float[Array, ""]
    rate: Float[Array, ""]
    log_constant: Float[Array, ""]
    where: Bool[Array, " columns"]
    error_sd: Float[Array, ""]
    # The same penalty as Gibbs kernels take it, if one will run.
    penalty: Penalty | None

    def _lambda_given(self, position: Array) -> tuple[Array, Array]:
        """The shape and the rate of lambda's gamma conditional."""
        sizes = jnp.abs(jnp.where(self.where, position[: self.where.size], 1))
        total = jnp.where(self.where, jnp.where(self.root == 2, jnp.sqrt(sizes), sizes), 0).sum()
        return self.shape + self.root * self.where.sum(), self.rate + total

    def log_density(self, position: Array) -> Array:
        """Normalised, with lambda integrated out."""
        shape, rate = self._lambda_given(position)
        return self.log_constant - shape * jnp.log(rate)

    def sample_lambda(self, key: PRNGKeyArray, position: Array) -> Array:
        shape, rate = self._lambda_given(position)
        return _gamma(hamiltonian.uniforms(key, _GAMMA_UNIFORMS), shape) / rate

    @property
    def n_uniforms(self) -> int:
        return _GAMMA_UNIFORMS + 4 * self.where.size

    def precisions(self, uniforms: Float[Array, " n_uniforms"], position: Array) -> Float[Array, " columns"]:
        """A draw of the precisions of a normal prior that stands for the penalty; 0 where it is off."""
        (shape, rate), beta = self._lambda_given(position), position[: self.where.size]
        lambda_ = _gamma(uniforms[:_GAMMA_UNIFORMS], shape) / rate
        for_rates, for_variances = uniforms[_GAMMA_UNIFORMS:].reshape(2, 2, -1)
        # The L1/2 penalty is a mixture of lassos, in which each coefficient has a rate of its own.
        own_rates = lambda_**2 / _gig_half(for_rates, 2 * jnp.abs(beta) * lambda_**2, 0.5)
        rates = jnp.where(self.root == 2, own_rates, lambda_)
        variances = _gig_half(for_variances, (rates * beta) ** 2, 1.0)
        return jnp.where(self.where, rates**2 / variances, 0)

    def sample_precisions(self, key: PRNGKeyArray, position: Array) -> Float[Array, " columns"]:
        return self.precisions(hamiltonian.uniforms(key, self.n_uniforms), position)

    def sample_prior(self, key: PRNGKeyArray) -> Float[Array, " columns"]:
        lambda_key, size_key, sign_key = jax.random.split(key, 3)
        lambda_ = jax.random.gamma(lambda_key, self.shape) / self.rate
        sizes = (jax.random.gamma(size_key, self.root, self.where.shape) / lambda_) ** self.root
        return sizes * jax.random.rademacher(sign_key, self.where.shape)


def _gig_half(uniforms: Float[Array, "2 columns"], chi: Array, psi: float) -> Array:
    """As `gig.sample_half`, from uniforms that are already drawn."""
    return half_by_transform(jnp.sqrt(chi / psi), jax.lax.erf_inv(uniforms[0]) ** 2 / psi, uniforms[1])


def _gamma(uniforms: Array, shape: Array) -> Array:
    """The first accepted of several tries at `shape + 1`, cut down to `shape` (Marsaglia and Tsang 2000)."""
    tries, heights = uniforms[1:].reshape(2, -1)
    centre, normals = shape + 2 / 3, hamiltonian.normals(tries)
    cubes = (1 + normals * jax.lax.rsqrt(9 * centre)) ** 3
    accepted = (cubes > 0) & (jnp.log(heights) < normals**2 / 2 + centre * (1 - cubes + jnp.log(cubes)))
    first = jnp.where(accepted, cubes, 1)[jnp.argmax(accepted)]
    return centre * first * uniforms[0].astype(float) ** (1 / shape)


def shrinkage(prior: Prior, where: np.ndarray, error_sd: np.ndarray, latent: bool) -> Shrinkage:
    """The user's penalty, with a leading batch axis on each array. `latent` says that Gibbs will run."""
    assert prior.penalty is not None
    kind, root = _KINDS[prior.penalty]
    shape, count = prior.lambda_shape or LAMBDA_SHAPE, where.sum(axis=1)
    rate = np.atleast_1d(prior.lambda_rate or LAMBDA_RATE * error_sd ** (1 / root))
    log_gammas = np.array([math.lgamma(shape + root * each) - math.lgamma(shape) for each in count])
    log_constant = shape * np.log(rate) + log_gammas - count * np.log(2 * root)
    numbers = np.array([root]), np.array([shape]), rate
    leaves: Any = *numbers, log_constant, where, error_sd, kind(*numbers[1:]) if latent else None
    return Shrinkage(*leaves)


def _weighted_mean(x: Stack, weights: np.ndarray) -> Float[np.ndarray, "sets columns"]:
    if len(weights) > len(x):  # Resamples of one data set share its scaling.
        weights = weights.mean(axis=0, keepdims=True)
    return ((weights / weights.sum(axis=1, keepdims=True))[:, None] @ x)[:, 0]


def column_means(x: Stack, weights: np.ndarray) -> Float[np.ndarray, "sets columns"]:
    """Weighted means, which are exact for a constant column."""
    return x[:, 0] + _weighted_mean(x - x[:, :1], weights)


def column_sizes(x: Stack, weights: np.ndarray) -> Float[np.ndarray, "sets columns"]:
    """Root mean squares, or 1 for zeros. Dividing by them keeps a penalty free of the columns' units."""
    size = np.sqrt(_weighted_mean(x**2, weights))
    return np.where(size > 0, size, 1.0)
