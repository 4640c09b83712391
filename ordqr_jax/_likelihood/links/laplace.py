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
    has_kink: ClassVar[bool] = True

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
        return _terms(mean, lower, upper, quantile)[:2]

    def jumps(self, width: np.ndarray, quantile: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        rates = quantile, 1 - quantile
        squares = [-rate / (2 * np.expm1(-rate * width)) for rate in rates]
        return squares, [square * (1 + rate) / 3 for square, rate in zip(squares, rates, strict=True)]

    def log_bin_probability(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> Array:
        return _log_probability(mean, lower, upper, quantile)


def _terms(mean: Array, lower: Array, upper: Array, quantile: Array) -> tuple[Array, Array, Array, Array]:
    """The exponent and the factor, then each edge's density less its greatest, as a share of that.

    Everything is measured from the bin's point nearest to the mean, so that nothing underflows.
    """
    p, q = quantile.astype(mean.dtype), (1 - quantile).astype(mean.dtype)
    nearest = smaller(larger(mean, lower), upper)
    outside = nearest - mean
    below, above = _scaled_expm1(q, lower - nearest), _scaled_expm1(p, nearest - upper)
    factor = -p * below
    factor -= q * above
    return smaller(outside * -p, outside * q), factor, below, above


def _scaled_expm1(rate: Array, x: Array) -> Array:
    if namespace(rate, x) is np:
        scaled = np.asarray(rate * x)
        return np.expm1(scaled, out=scaled)  # type: ignore[return-value]
    from ordqr_jax.distributions._exponential import LOG2_E, exp2_minus_one

    return exp2_minus_one(rate * LOG2_E * x)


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
