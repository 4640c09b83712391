"""The priors of a model of one outcome: the user's, and the defaults for whatever is left out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._models.prior import Prior, normal_prior
from ordqr_jax._numerics.laws import InverseGamma, Normal

if TYPE_CHECKING:
    from ordqr_jax._models.whitening import Whitening
    from ordqr_jax._numerics.cutpoints import Anchor


class Defaults(NamedTuple):
    """The widths of the default priors. A fit names its set, so a set that was released never changes."""

    # A whitened coefficient's sd, in error sds.
    beta_sd: float
    # With fixed cut-points it is this many of their spans, or with None it scales with sigma as above.
    beta_sd_in_spans: float | None
    delta_sd: float
    # A free scale's prior counts as this many rows, and rules out errors far below this share of the span.
    sigma_rows: float
    sigma_in_spans: float


DEFAULTS = {1: Defaults(5.0, 20.0, 1.5, 1.0, 0.1), 2: Defaults(20.0, None, 5.0, 0.2, 0.01)}
# The sd of a whitened coefficient of the log scale.
SCALE_SD = 2.5
# A chi-square error needs a skew of 1.5, and a Laplace error a tail of -0.5. Beyond two of these sds the
# sinh-arcsinh law hardly changes, so a wider prior would only add flat ground.
SHAPE_SDS = {"skew": 1.0, "tail": 0.5}


def scales_with_sigma(prior: Prior) -> bool:
    """Whether the coefficients' prior sd is a multiple of the error's width, where that is not fixed.

    A wide prior that is not would act as `sigma ** columns`, and take that many rows out of the span. In the
    same way it would pull a scale equation or a link's shapes to wherever they make the error widest.
    """
    return DEFAULTS[prior.defaults].beta_sd_in_spans is None and prior.beta_cov is None


def main_priors(
    prior: Prior,
    white: Whitening,
    shift: np.ndarray,
    spread: np.ndarray,
    n_levels: int,
    anchor: Anchor,
    fixed: tuple[float, float] | None,
    power: int,
) -> tuple[Normal, Normal, InverseGamma]:
    """A batch of priors on the whitened coefficients, on delta, and on `sigma ** power`."""
    defaults, gaps = DEFAULTS[prior.defaults], n_levels - 2
    beta_sd, span = defaults.beta_sd * spread, 1.0
    if fixed is None:
        delta_mean = np.log(2 * spread / (gaps + 1))[:, None] + np.zeros(gaps)
    elif anchor == "first_last":
        span = fixed[1] - fixed[0]
        delta_mean = -np.log(np.arange(gaps - 1, 0, -1.0))[None]  # Equal gaps.
    else:
        span = (fixed[1] - fixed[0]) * gaps
        delta_mean = np.full((1, gaps - 1), np.log(span / gaps))
    if fixed and defaults.beta_sd_in_spans:
        beta_sd = np.array([defaults.beta_sd_in_spans * span])
    sigma: Any = (
        np.array([prior.sigma_shape or defaults.sigma_rows / power]),
        np.atleast_1d(prior.sigma_scale or (defaults.sigma_in_spans * span / spread) ** power),
    )
    return (
        normal_prior(prior, "beta", spherical(shift[:, None] * white.constant, beta_sd), white.basis),
        normal_prior(prior, "delta", spherical(delta_mean, defaults.delta_sd)),
        InverseGamma(*sigma),
    )


def spherical(mean: Any, sd: Any) -> Normal:
    return Normal(mean, np.eye(mean.shape[-1]) / np.reshape(sd, (-1, 1, 1)) ** 2)
