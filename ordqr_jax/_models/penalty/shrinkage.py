"""What `prior.penalty` means to a model: which coefficients it shrinks, on what scale, and how hard."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ordqr_jax._models.prior import Prior
from ordqr_jax.kernels import penalty

# Tian et al.'s gamma prior on lambda, here for standardised coefficients measured in error sds.
LAMBDA_SHAPE = LAMBDA_RATE = 0.5
_KINDS = {"lasso": (penalty.Lasso, 1.0), "l_half": (penalty.LHalf, 0.5)}

Stack = Float[np.ndarray, "sets rows columns"]


class Shrinkage(NamedTuple):
    """A penalty on those of a position's leading coordinates that `where` marks."""

    penalty: penalty.Penalty
    where: Bool[Array, " columns"]
    error_sd: Float[Array, ""]

    def log_density(self, position: Array) -> Array:
        return penalty.log_density(position[: self.where.size], self.penalty, self.where)

    def sample_lambda(self, key: PRNGKeyArray, position: Array) -> Array:
        return penalty.sample_lambda(key, position[: self.where.size], self.penalty, self.where)

    def sample_precisions(self, key: PRNGKeyArray, position: Array) -> Float[Array, " columns"]:
        """The precisions of a normal prior that stands for the penalty for one step; 0 where it is off."""
        lambda_key, key = jax.random.split(key)
        lambda_ = self.sample_lambda(lambda_key, position)
        precisions = penalty.sample_precisions(key, position[: self.where.size], lambda_, self.penalty)
        return jnp.where(self.where, precisions, 0)

    def sample_prior(self, key: PRNGKeyArray) -> Float[Array, " columns"]:
        lambda_key, size_key, sign_key = jax.random.split(key, 3)
        power = 2 if isinstance(self.penalty, penalty.LHalf) else 1
        lambda_ = jax.random.gamma(lambda_key, self.penalty.shape) / self.penalty.rate
        sizes = (jax.random.gamma(size_key, power, self.where.shape) / lambda_) ** power
        return sizes * jax.random.rademacher(sign_key, self.where.shape)


def shrinkage(prior: Prior, where: np.ndarray, error_sd: np.ndarray) -> Shrinkage:
    """The user's penalty, with a leading batch axis on each array."""
    assert prior.penalty is not None
    kind, exponent = _KINDS[prior.penalty]
    shape = np.array([prior.lambda_shape or LAMBDA_SHAPE])
    rate = np.atleast_1d(prior.lambda_rate or LAMBDA_RATE * error_sd**exponent)
    leaves: Any = kind(shape, rate), where, error_sd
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
