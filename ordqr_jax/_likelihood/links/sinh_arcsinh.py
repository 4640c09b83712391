"""The sinh-arcsinh law (Jones and Pewsey 2009), shifted so that its `quantile`-th quantile is 0.

    P(error <= u) = Phi(sinh(exp(tail) asinh(u + c) - skew))

With `skew` and `tail` at 0 it is normal. A positive `skew` lengthens the upper tail, and a negative `tail`
makes both tails heavier.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._likelihood.links.normal import StandardNormal
from ordqr_jax._numerics.arrays import FAR, choose, finite, namespace
from ordqr_jax._numerics.normal import normal_quantile

if TYPE_CHECKING:
    from jaxtyping import Array

_NORMAL = StandardNormal()
# The sinh of this is still far below the number that stands in for infinity.
_DEEPEST = 25.0
# The normal scores between which the bulk of the law lies.
_BULK = 0.8


@dataclass(frozen=True)
class SinhArcsinh(Link):
    shape_names: ClassVar[tuple[str, ...]] = ("skew", "tail")
    cost: ClassVar[float] = 26.0

    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.ones_like(quantile)

    def cdf(self, x: Array, quantile: Array, shape: Any = ()) -> Array:
        return _NORMAL.cdf(_normal_scores([x], quantile, shape)[0], quantile)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        return normal_quantile(probability) - normal_quantile(quantile)

    def middle_and_width(self, quantile: Array, shape: Any) -> tuple[Any, Any]:
        xp = namespace(*shape)
        low, high, shift = (
            xp.sinh((xp.arcsinh(score) + shape[0]) / xp.exp(shape[1]))
            for score in (-_BULK, _BULK, normal_quantile(quantile))
        )
        return (low + high) / 2 - shift, (high - low) / (2 * _BULK)

    def bin_terms(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> tuple[Array, Array]:
        below, above = _normal_scores([lower - mean, upper - mean], quantile, shape)
        return _NORMAL.bin_terms(np.zeros((), mean.dtype), below, above, quantile)  # type: ignore[arg-type]


def _normal_scores(errors: list[Array], quantile: Array, shape: Any) -> list[Array]:
    """The standard normal values with the same probabilities below them."""
    xp, dtype = namespace(*errors, *shape), errors[0].dtype
    skew, power = shape[0], xp.exp(shape[1])
    shift = xp.sinh((xp.arcsinh(normal_quantile(quantile)).astype(dtype) + skew) / power)
    if xp is np:
        with np.errstate(over="ignore"):
            return [np.sinh(power * np.arcsinh(error + shift) - skew) for error in errors]
    scores = []
    for error in errors:
        # An infinite edge goes in as 0, and its sign comes back afterwards, to keep derivatives finite.
        edge = finite(error)
        is_finite = abs(edge) < FAR
        angle = power * xp.arcsinh(edge * is_finite + shift) - skew
        scores.append(choose(is_finite, xp.sinh(xp.clip(angle, -_DEEPEST, _DEEPEST)), edge))
    return scores
