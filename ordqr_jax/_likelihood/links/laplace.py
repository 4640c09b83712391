"""The asymmetric Laplace law, whose `quantile`-th quantile is 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._numerics.arrays import choose, finite, larger, namespace, smaller, with_derivative

if TYPE_CHECKING:
    from jaxtyping import Array


@dataclass(frozen=True)
class AsymmetricLaplace(Link):
    prior_power: ClassVar[int] = 1
    cost: ClassVar[float] = 4.0

    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.hypot(1 / quantile, 1 / (1 - quantile))

    def cdf(self, x: Array, quantile: Array, shape: Any = ()) -> Array:
        xp, p = namespace(x, quantile), quantile.astype(x.dtype)
        tail = xp.exp(smaller(x * -p, x * (1 - p)))
        # At 0 this is exactly p, on which a predicted quantile's level turns.
        return choose(x <= 0, p * tail, 1 - (1 - p) * tail)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        xp, p = namespace(probability, quantile), quantile
        below, above = xp.log(probability / p) / (1 - p), -xp.log((1 - probability) / (1 - p)) / p
        return xp.where(probability < p, below, above)

    def bin_terms(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> tuple[Array, Array]:
        if namespace(mean, lower, upper, quantile) is np:
            return _terms_in_place(mean, lower, upper, quantile)
        return _terms(mean, lower, upper, quantile)[:2]

    def log_bin_probability(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> Array:
        if namespace(mean, lower, upper, quantile) is np:
            return super().log_bin_probability(mean, lower, upper, quantile)
        return _log_probability(mean, lower, upper, quantile)


def _terms(mean: Array, lower: Array, upper: Array, quantile: Array) -> tuple[Array, Array, Array, Array]:
    """The exponent and the factor, then each edge's density less its greatest, as a share of that.

    Everything is measured from the bin's point nearest to the mean, so that nothing underflows.
    """
    from ordqr_jax.distributions._exponential import LOG2_E, exp2_minus_one

    p, q = quantile.astype(mean.dtype), (1 - quantile).astype(mean.dtype)
    nearest = smaller(larger(mean, lower), upper)
    outside = nearest - mean
    below = exp2_minus_one(q * LOG2_E * (lower - nearest))
    above = exp2_minus_one(p * LOG2_E * (nearest - upper))
    return smaller(outside * -p, outside * q), -p * below - q * above, below, above


def _terms_in_place(mean: Any, lower: Any, upper: Any, quantile: Any) -> tuple[Any, Any]:
    """The same in NumPy, in three arrays. More would not stay in the cache."""
    p, q = quantile.astype(mean.dtype), (1 - quantile).astype(mean.dtype)
    shape = np.broadcast(mean, lower, upper, p).shape
    nearest, factor, exponent = (np.empty(shape, np.result_type(mean, lower)) for _ in range(3))
    np.minimum(np.maximum(mean, lower, out=nearest), upper, out=nearest)
    np.subtract(nearest, mean, out=exponent)
    np.multiply(exponent, q, out=factor)
    exponent *= -p
    np.minimum(exponent, factor, out=exponent)
    np.subtract(lower, nearest, out=factor)
    nearest -= upper
    for values, rate, weight in [(factor, q, -p), (nearest, p, -q)]:
        values *= rate
        np.expm1(values, out=values)
        values *= weight
    factor += nearest
    return exponent, factor


def _derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Written out, it has no selections, which makes a gradient far cheaper."""
    from jax.custom_derivatives import SymbolicZero

    mean, lower, upper, quantile = primals
    quantile_moves = not isinstance(tangents[3], SymbolicZero)
    if quantile_moves:
        lower, upper = finite(lower), finite(upper)
    exponent, factor, below, above = _terms(mean, lower, upper, quantile)
    d_mean, d_lower, d_upper, d_quantile = (0 if isinstance(t, SymbolicZero) else t for t in tangents)
    xp, p, q = namespace(mean), quantile.astype(mean.dtype), (1 - quantile).astype(mean.dtype)
    tangent = p * q / factor * ((above + 1) * (d_upper - d_mean) - (below + 1) * (d_lower - d_mean))
    if quantile_moves:
        nearest = smaller(larger(mean, lower), upper)
        moved = p * (below + 1) * (lower - nearest) - q * (above + 1) * (nearest - upper)
        tangent += (mean - nearest + (above - below + moved) / factor) * xp.asarray(d_quantile, mean.dtype)
    return exponent + xp.log(factor), tangent


@with_derivative(_derivative, symbolic_zeros=True)
def _log_probability(mean: Array, lower: Array, upper: Array, quantile: Array) -> Array:
    exponent, factor, *_ = _terms(mean, lower, upper, quantile)
    return exponent + namespace(factor).log(factor)
