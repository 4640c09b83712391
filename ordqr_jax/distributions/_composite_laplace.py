"""The product of K asymmetric Laplace kernels at the quantiles `tau_k = k / (K + 1)` (Tian et al. 2024).

    f(z) = exp(-sum_k rho_k(z - alpha_k))
         = exp(sum_k (tau_k - 1/2) alpha_k - sum_k |z - alpha_k| / 2)

It does not integrate to 1. Its log is linear between the knots `alpha`, with slope K / 2 less the number
of knots passed, so its integral over a bin has a closed form. `alpha` need not be in order. Its first
axis runs over the knots, and the others broadcast with the edges of the bins, which may be infinite.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ordqr_jax._numerics.arrays import finite, larger, smaller

# A bin that is slid stops this far short of the knot, so that derivatives do not meet the kink.
_MARGIN = 0.01


def quantiles(n_quantiles: int) -> np.ndarray:
    """The quantiles `tau`."""
    return np.arange(1, n_quantiles + 1) / (n_quantiles + 1)


def balanced_knots(n_quantiles: int) -> np.ndarray:
    """The knots, centred, that are the `tau`-th quantiles of their own `f`. They maximise its integral.

    There `f` is proportional to `tau (1 - tau)`, as the logistic density is at its quantiles.
    """
    tau = quantiles(n_quantiles)
    slopes = n_quantiles / 2 - np.arange(1, n_quantiles)
    height = (n_quantiles + 1) * tau * (1 - tau) / 2
    flat = slopes == 0
    gaps = np.where(flat, 1 / ((n_quantiles + 1) * height[1:]), np.diff(np.log(height)) / (slopes + flat))
    knots = np.concatenate([[0.0], np.cumsum(gaps)])
    return knots - knots.mean()


def balanced_sd(n_quantiles: int) -> float:
    """The standard deviation of the density proportional to `f`, at the balanced knots."""
    z = np.linspace(-60, 60, 12_001) / n_quantiles
    density = np.exp(-np.abs(z[:, None] - balanced_knots(n_quantiles)).sum(axis=1) / 2)
    return float(np.sqrt(np.average(z**2, weights=density)))


def log_bin_probability(lower: Array, upper: Array, alpha: Float[Array, " knots ..."]) -> Array:
    """`log P(lower < Z <= upper)` when Z has a density proportional to `f`."""
    return log_bin_mass(lower, upper, alpha) - log_total_mass(alpha)


def log_total_mass(alpha: Float[Array, " knots ..."]) -> Array:
    """The log of the integral of `f` over the whole line."""
    infinity = jnp.full(alpha.shape[1:], jnp.inf, alpha.dtype)
    return log_bin_mass(-infinity, infinity, alpha)


@jax.custom_jvp
def log_bin_mass(lower: Array, upper: Array, alpha: Float[Array, " knots ..."]) -> Array:
    """The log of the integral of `f` over `(lower, upper]`."""
    return _Bin(lower, upper, alpha).log_mass


@log_bin_mass.defjvp
def _log_bin_mass_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Written out, this costs a few operations a knot; automatic differentiation takes many more.
    bin_ = _Bin(*primals)
    d_lower, d_upper, d_alpha = tangents
    inverse = 1 / bin_.mass
    tangent = (bin_.upper_height * inverse) * d_upper - (bin_.lower_height * inverse) * d_lower
    below_knots = bin_.curve.height_and_integral(primals[2])[1]
    # All the knots along one axis make one loop to compile, however many they are.
    spare = tuple(range(1, tangent.ndim + 2 - d_alpha.ndim))
    tau = quantiles(len(d_alpha)).astype(d_alpha.dtype).reshape(-1, *(1,) * tangent.ndim)
    shares = (jnp.expand_dims(below_knots, spare) - bin_.below) * inverse
    slopes = tau - smaller(larger(shares, 0), 1)
    # As a product, the gradient's sum over the rows is several times as fast.
    moved = jnp.einsum("k...,k...->...", slopes, jnp.expand_dims(d_alpha, spare), precision="highest")
    return bin_.log_mass, tangent + moved


class _Curve:
    """`f` in units of its peak, and its integral from minus infinity."""

    def __init__(self, alpha: Array) -> None:
        self.alpha, self.half = alpha, len(alpha) / 2
        column = (-1,) + (1,) * (alpha.ndim - 1)
        index = jnp.arange(len(alpha)).reshape(column)
        rank = sum(jnp.where(k < index, knot <= alpha, knot < alpha) for k, knot in enumerate(alpha))
        slope = self.half - jnp.asarray(rank, alpha.dtype)
        distance = self._distance(alpha)
        self.least_distance = distance.min(0)
        tilt = jnp.asarray(quantiles(len(alpha)) - 0.5, alpha.dtype).reshape(column)
        self.log_peak = (tilt * alpha).sum(0) - self.least_distance / 2
        # On each piece the integral is f / slope plus a constant, which jumps at each knot.
        heights = jnp.exp((self.least_distance - distance) / 2)
        self.jumps = heights * (_reciprocal(slope) - _reciprocal(slope - 1))
        # An even number of knots leaves a flat piece in the middle.
        self.flat = [jnp.where(slope == before, alpha, 0).sum(0) for before in (1, 0)]

    def _distance(self, z: Array) -> Array:
        return functools.reduce(jnp.add, (jnp.abs(z - knot) for knot in self.alpha))

    def height_and_integral(self, z: Array) -> tuple[Array, Array]:
        height = jnp.exp((self.least_distance - self._distance(z)) / 2)
        slope, constant = jnp.full_like(height, self.half), jnp.zeros_like(height)
        for knot, jump in zip(self.alpha, self.jumps, strict=True):
            passed = (z > knot).astype(slope.dtype)
            slope, constant = slope - passed, constant + passed * jump
        if len(self.alpha) % 2 == 0:
            start, end = self.flat
            constant += jnp.where(z > end, end, jnp.where(z > start, z, start)) - start
        return height, constant + height * _reciprocal(slope)


class _Bin:
    """A bin's mass. One beyond the outer knots is slid up to them, where nothing underflows."""

    def __init__(self, lower: Array, upper: Array, alpha: Array) -> None:
        lower, upper = finite(lower), finite(upper)
        self.curve = _Curve(alpha)
        slide = larger(lower - alpha.max(0) - _MARGIN, 0) + smaller(upper - alpha.min(0) + _MARGIN, 0)
        self.lower_height, self.below = self.curve.height_and_integral(lower - slide)
        self.upper_height, up_to = self.curve.height_and_integral(upper - slide)
        self.mass = larger(up_to - self.below, jnp.finfo(up_to.dtype).eps ** 2)
        self.log_mass = jnp.log(self.mass) + self.curve.log_peak - self.curve.half * jnp.abs(slide)


def _reciprocal(slope: Array) -> Array:
    return jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))
