"""The user's prior, and its conversion to arrays."""

from typing import Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from ordqr_jax._errors import InputError
from ordqr_jax._numerics.laws import Normal
from ordqr_jax._settings import Settings

Mean = float | tuple[float, ...] | None
Covariance = float | tuple[float, ...] | tuple[tuple[float, ...], ...] | None

_MEAN = Field(None, description="a number, or a list with one for each parameter")
_COVARIANCE = Field(None, description="a variance, a list of variances, or a covariance matrix")


class Prior(Settings):
    """Priors, in the data's own units. Whatever is left out gets a weak default that scales with the data.

    A covariance is a number, a diagonal or a matrix. When it is given, the mean defaults to 0.

    Args:
        beta_mean, beta_cov: The normal prior on the coefficients.
        delta_mean, delta_cov: The normal prior on the log gaps between cut-points.
        rho_mean, rho_cov: The normal prior on the correlations of several outcomes.
        scale_cov, nominal_cov, shape_cov: The normal priors, with mean 0, on the scale equation, on nominal
            slopes, and on a flexible error law's `skew` and `tail`.
        sigma_shape, sigma_scale: The inverse gamma prior on a free scale: on `sigma` itself under the
            asymmetric Laplace, and on its square otherwise.
        group_sd: The scale of the half-normal prior on each sd of group effects: one number, or one for each.
        group_lkj: The shape of the LKJ prior on their correlations. 1 is uniform, and the default is 2.
        penalty: "lasso" or "l_half", which replaces the prior on the slopes.
        lambda_shape, lambda_rate: The gamma prior on the penalty's strength.
        cutpoint_sd, cutpoint_concentration: The Dirichlet prior, where every cut-point is free.
        defaults: Which set of default priors to use. 1 gives the tighter ones of the first release.

    >>> Prior(beta_mean=[0, 1], beta_cov=10).beta_mean
    (0.0, 1.0)
    """

    _table = "prior"

    beta_mean: Mean = _MEAN
    beta_cov: Covariance = _COVARIANCE
    delta_mean: Mean = _MEAN
    delta_cov: Covariance = _COVARIANCE
    rho_mean: Mean = _MEAN
    rho_cov: Covariance = _COVARIANCE
    scale_cov: Covariance = _COVARIANCE
    nominal_cov: Covariance = _COVARIANCE
    shape_cov: Covariance = _COVARIANCE
    group_sd: PositiveFloat | tuple[PositiveFloat, ...] | None = Field(
        default=None, description="a positive number, or a list with one for each sd"
    )
    group_lkj: PositiveFloat | None = None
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
    mean, covariance = getattr(prior, f"{name}_mean", None), getattr(prior, f"{name}_cov")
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


def _cholesky(covariance: Covariance, size: int, key: str) -> np.ndarray:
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
