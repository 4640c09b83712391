"""The user's prior, and its conversion to arrays."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from pydantic import Field, PositiveFloat

from ordqr_jax._errors import InputError
from ordqr_jax._settings import Settings
from ordqr_jax.kernels._base import InverseGamma, Normal

Mean = float | tuple[float, ...] | None
Covariance = float | tuple[float, ...] | tuple[tuple[float, ...], ...] | None

_MEAN = Field(None, description="a number, or a list with one for each parameter")
_COVARIANCE = Field(None, description="a variance, a list of variances, or a covariance matrix")


class Prior(Settings):
    """Priors, in the data's own units. Whatever is left out gets a weak default that scales with the data.

    `beta`, `delta` (log gaps between cut-points) and `rho` (correlations) are normal. A covariance is a
    number, a diagonal or a matrix; when it is given, the mean defaults to 0. A free scale is inverse gamma:
    `sigma` itself in quantile models, and its square in the others. `penalty` replaces the prior on slopes,
    and its strength `lambda` is gamma. Where every cut-point is free, `cutpoint_sd` and
    `cutpoint_concentration` set their Dirichlet prior.
    """

    _table = "prior"

    beta_mean: Mean = _MEAN
    beta_cov: Covariance = _COVARIANCE
    delta_mean: Mean = _MEAN
    delta_cov: Covariance = _COVARIANCE
    rho_mean: Mean = _MEAN
    rho_cov: Covariance = _COVARIANCE
    sigma_shape: PositiveFloat | None = None
    sigma_scale: PositiveFloat | None = None
    lambda_shape: PositiveFloat | None = None
    lambda_rate: PositiveFloat | None = None
    cutpoint_sd: PositiveFloat | None = None
    cutpoint_concentration: PositiveFloat | None = None
    penalty: Literal["lasso", "l_half"] | None = None
    defaults: Literal[1, 2] = 2


def refuse_unused(prior: Prior, used: set[str]) -> None:
    """Refuse a setting that the model would ignore. `used` holds names up to the underscore."""
    for key, value in prior:
        if value is not None and key.split("_")[0] not in {"defaults", *used}:
            raise InputError(
                f"prior.{key} does not apply to this model, whose prior takes: {', '.join(sorted(used))}. "
                "Remove it, or change the model."
            )


def normal_prior(prior: Prior, name: str, default: Normal, basis: np.ndarray | None = None) -> Normal:
    """The prior `<name>_mean`, `<name>_cov` on coordinates `u`, where the parameters are `basis @ u`.

    `default` is on `u`. It and `basis` have a leading batch axis, as has the result.
    """
    size = default.mean.shape[-1]
    basis = np.eye(size)[None] if basis is None else basis
    mean, covariance = getattr(prior, f"{name}_mean"), getattr(prior, f"{name}_cov")
    if size == 0 or (mean is None and covariance is None):
        return default
    mean = np.asarray(0.0 if mean is None else mean)
    if mean.shape not in [(), (size,)]:
        raise InputError(f"prior.{name}_mean has {mean.size} entries. Give one number, or {size}.")
    centre: Any = np.linalg.solve(basis, np.broadcast_to(mean, (size,))[None, :, None])[..., 0]
    if covariance is None:
        return Normal(centre, default.precision)
    root: Any = np.linalg.solve(_cholesky(covariance, size, f"prior.{name}_cov"), basis)
    return Normal(centre, root.mT @ root)


def _cholesky(covariance: Covariance, size: int, key: str) -> Float[np.ndarray, "size size"]:
    remedy = f"Give one variance, {size} variances, or a {size} by {size} covariance matrix."
    try:
        matrix = np.asarray(covariance, float)
    except ValueError:
        raise InputError(f"The rows of {key} differ in length. {remedy}") from None
    if matrix.shape in [(), (size,)]:
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size):
        raise InputError(f"{key} has shape {matrix.shape}. {remedy}")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-8 * np.outer(scale, scale)):
        raise InputError(f"{key} is not symmetric. {remedy}")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(f"{key} is not positive definite: every variance must be above zero.") from None


def normal_constant(prior: Normal) -> Any:
    """The log of the normalising constant. On the host it saves a factorisation at every evaluation."""
    xp = np if isinstance(prior.precision, np.ndarray) else jnp
    return (xp.linalg.slogdet(prior.precision)[1] - prior.mean.shape[-1] * np.log(2 * np.pi)) / 2


def normal_exponent(value: Float[Array, " size"], prior: Normal) -> Float[Array, ""]:
    gap = value - prior.mean
    return -(gap @ prior.precision * gap).sum() / 2


def normal_log_density(value: Float[Array, " size"], prior: Normal) -> Float[Array, ""]:
    return normal_exponent(value, prior) + normal_constant(prior)


def log_inverse_gamma_density(log_value: Float[Array, ""], prior: InverseGamma) -> Float[Array, ""]:
    """The normalised log density of the logarithm of an inverse gamma variable."""
    log_ratio = jnp.log(prior.scale) - log_value
    return prior.shape * log_ratio - jnp.exp(log_ratio) - gammaln(prior.shape)
