"""The normal and inverse gamma priors, and their log densities."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._numerics.arrays import apply, namespace

if TYPE_CHECKING:
    from jaxtyping import Array, Float


class Normal(NamedTuple):
    """A multivariate normal prior, by its mean and its precision (inverse covariance) matrix."""

    mean: Float[Array, " size"]
    precision: Float[Array, "size size"]


class InverseGamma(NamedTuple):
    """A prior with density proportional to `x ** (-shape - 1) * exp(-scale / x)`."""

    shape: Float[Array, ""]
    scale: Float[Array, ""]


def normal_constant(prior: Normal) -> Any:
    """The log of the normalising constant. Found once, it saves a factorisation at every evaluation."""
    log_determinant = namespace(prior.precision).linalg.slogdet(prior.precision)[1]
    return (log_determinant - prior.mean.shape[-1] * np.log(2 * np.pi)) / 2


def normal_exponent(value: Float[Array, "*points size"], prior: Normal) -> Float[Array, "*points"]:
    gap = value - prior.mean
    return -(apply(prior.precision, gap) * gap).sum(axis=-1) / 2


def normal_log_density(value: Float[Array, "*points size"], prior: Normal) -> Float[Array, "*points"]:
    return normal_exponent(value, prior) + normal_constant(prior)


def log_inverse_gamma_density(log_value: Float[Array, "*points"], prior: InverseGamma) -> Array:
    """The normalised log density of the logarithm of an inverse gamma variable."""
    xp = namespace(log_value, *prior)
    log_ratio = xp.log(prior.scale) - log_value
    return prior.shape * log_ratio - xp.exp(log_ratio) - _log_gamma(prior.shape)


def _log_gamma(x: Any) -> Any:
    if namespace(x) is np:
        return np.vectorize(math.lgamma, otypes=[float])(x)
    from jax.scipy.special import gammaln

    return gammaln(x)
