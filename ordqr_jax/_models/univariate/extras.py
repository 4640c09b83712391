"""The optional parameters of a model of one outcome: the scale equation, nominal slopes and a link's shape.

Each is a linear map of its part of the position, with a normal prior, so the model treats them as one block.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._models.prior import Prior, normal_prior
from ordqr_jax._models.univariate.prior import DEFAULTS, SCALE_SD, SHAPE_SDS
from ordqr_jax._models.whitening import whiten
from ordqr_jax._numerics.arrays import apply, block_diagonal, namespace
from ordqr_jax._numerics.laws import Normal

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from ordqr_jax._likelihood.links.base import Link
    from ordqr_jax._likelihood.ordinal import Likelihood, Point


class Extras(NamedTuple):
    # The parameters are `basis @ position`.
    basis: Float[Array, "extras extras"]
    inverse_basis: Float[Array, "extras extras"]
    prior: Normal
    # 1 where the prior is a default.
    is_default: Float[Array, " extras"]
    # 1 for a default nominal slope, whose prior sd is a multiple of the error's width, as a coefficient's is.
    in_widths: Float[Array, " extras"]
    # The mean of the whitened scale columns, and their covariance with those of the location.
    scale_mean: Float[Array, " scale_columns"]
    scale_slopes: Float[Array, "columns scale_columns"]


def prepare_extras(
    likelihood: Likelihood,
    x: np.ndarray,
    location: np.ndarray,
    weights: np.ndarray,
    prior: Prior,
    spread: np.ndarray,
) -> tuple[list[np.ndarray], Extras]:
    """The whitened scale and nominal columns of a stack of data sets, and the block's maps and prior."""
    cutpoints, start = likelihood.n_levels - 1, likelihood.n_columns
    columns, bases, priors, defaults, in_widths = [], [], [], [], []

    def add(name: str, basis: np.ndarray, sds: Float[np.ndarray, "#problems #size"]) -> None:
        default: Any = np.zeros((1, basis.shape[-1])), np.eye(basis.shape[-1]) / sds[:, None] ** 2
        bases.append(basis)
        priors.append(normal_prior(prior, name, Normal(*default), basis).precision)
        defaults.extend([getattr(prior, f"{name}_cov") is None] * basis.shape[-1])
        in_widths.extend([name == "nominal" and prior.nominal_cov is None] * basis.shape[-1])

    for name, size, copies, sd in [
        ("scale", likelihood.n_scale, 1, SCALE_SD),
        ("nominal", likelihood.n_nominal, cutpoints, DEFAULTS[prior.defaults].beta_sd * spread),
    ]:
        if size:
            white = whiten(x[..., start : (start := start + size)], weights)
            columns.append(white.x)
            add(name, np.kron(white.basis, np.eye(copies)), np.reshape(sd, (-1, 1)))
    shape_sds = [SHAPE_SDS[name] for name in likelihood.link.shape_names]
    add("shape", np.eye(len(shape_sds))[None], np.array([shape_sds]))
    basis = block_diagonal(bases)
    normal: Any = np.zeros((1, len(defaults))), block_diagonal(priors)
    scale = columns[0] if likelihood.n_scale else x[..., :0]
    shares = (weights / weights.sum(axis=1, keepdims=True))[..., None]
    mean = (shares * scale).sum(axis=1)
    slopes = location.mT @ (shares * (scale - mean[:, None]))
    flags = np.array([[defaults], [in_widths]], float)
    leaves: Any = basis, np.linalg.inv(basis), Normal(*normal), *flags, mean, slopes
    return columns, Extras(*leaves)


def frame(
    link: Link, extras: Extras, point: Point, quantile: Array, constant: Array
) -> tuple[Float[Array, "*points"], Float[Array, "*points columns"]]:
    """The log of a typical row's error width, and the coefficients of the error's middle in those widths.

    The data fix where the latent outcome's bulk lies, in such widths, far better than they fix its scale or
    shape. Coefficients that are measured from there have a posterior much nearer to normal.
    """
    xp = namespace(point.scale, point.shape)
    middle, width = link.middle_and_width(
        quantile, [point.shape[..., i] for i in range(point.shape.shape[-1])]
    )
    slopes = apply(extras.scale_slopes, point.scale)
    level = 1 + (slopes**2).sum(axis=-1, keepdims=True) / 2
    log_width = xp.log(width) + (extras.scale_mean * point.scale).sum(axis=-1)
    return log_width, xp.asarray(middle / width)[..., None] * (level * constant + slopes)
