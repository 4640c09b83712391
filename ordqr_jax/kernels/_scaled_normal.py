"""A prior on coefficients that widens with the errors."""

from ordqr_jax.kernels._base import Normal


class ScaledNormal(Normal):
    """The prior `beta | sigma ~ Normal(mean, sigma ** 2 * inverse(precision))`, to give as `beta_prior`.

    With two fixed cut-points, a wide `Normal` on K coefficients shrinks sigma as if K more rows lay between
    those cut-points. This prior does not. With several outcomes, each coefficient has its own outcome's
    sigma. Where sigma is 1, it is the same as `Normal`.

    >>> import numpy as np
    >>> ScaledNormal(mean=np.zeros(2), precision=np.eye(2) / 100).mean
    array([0., 0.])
    """

    __slots__ = ()
