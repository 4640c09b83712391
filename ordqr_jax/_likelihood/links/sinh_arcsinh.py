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
from ordqr_jax._numerics.normal import normal_quantile, scaled_tail

if TYPE_CHECKING:
    from jaxtyping import Array

_NORMAL = StandardNormal()
# The sinh of this is still far below the number that stands in for infinity.
_DEEPEST = 25.0
# Times any finite error, this changes nothing.
_NEGLIGIBLE = 1e-20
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
        errors = [lower - mean, upper - mean]
        if namespace(*errors, *shape) is np:
            return _bin_terms_in_place(*(_score_in_place(each, quantile, shape) for each in errors))
        below, above = _normal_scores(errors, quantile, shape)
        return _NORMAL.bin_terms(np.zeros((), mean.dtype), below, above, quantile)  # type: ignore[arg-type]


def _constants(quantile: Array, shape: Any, dtype: Any) -> tuple[Array, Array, Array]:
    """The skew, `exp(tail)` and `c`."""
    xp = namespace(quantile, *shape)
    skew, power = shape[0], xp.exp(shape[1])
    return skew, power, xp.sinh((xp.arcsinh(normal_quantile(quantile)).astype(dtype) + skew) / power)


def _normal_scores(errors: list[Array], quantile: Array, shape: Any) -> list[Array]:
    """The standard normal values with the same probabilities below them."""
    xp, (skew, power, shift) = namespace(*errors, *shape), _constants(quantile, shape, errors[0].dtype)
    scores = []
    for error in errors:
        # An infinite edge goes in as 0, and its sign comes back afterwards, to keep derivatives finite.
        edge = finite(error)
        is_finite = abs(edge) < FAR
        angle = power * xp.arcsinh(edge * is_finite + shift) - skew
        scores.append(choose(is_finite, xp.sinh(xp.clip(angle, -_DEEPEST, _DEEPEST)), edge))
    return scores


# Nearly all of a fit's time goes on the two functions below, so they do the same in fewer of NumPy's passes.


def _score_in_place(error: Any, quantile: Any, shape: Any) -> np.ndarray:
    skew, power, shift = _constants(quantile, shape, error.dtype)
    # NumPy's sinh and arcsinh are slow at infinity, so `beyond` carries an open edge past them.
    angle = np.atleast_1d(error + shift)
    beyond = angle * _NEGLIGIBLE
    np.arcsinh(np.clip(angle, -FAR, FAR, out=angle), out=angle)
    angle *= power
    angle -= skew
    angle += beyond
    return np.sinh(np.clip(angle, -_DEEPEST, _DEEPEST, out=angle), out=angle)


def _bin_terms_in_place(below: np.ndarray, above: np.ndarray) -> tuple[Any, Any]:
    """The standard normal's, as in `ByTails`. Scores have lost the digits that its trapezoid rule keeps."""
    near, far = np.maximum(below, -above), np.maximum(-below, above)
    spans_zero, exponent = near < 0, np.clip(near, 0, FAR)
    exponent *= exponent
    exponent *= -0.5
    tails = []
    for distance in (np.abs(near, out=near), far):
        tails.append(scaled_tail(distance))
        distance *= distance
        distance *= -0.5
        distance -= exponent
        tails[-1] *= np.exp(distance, out=distance)
    inside = np.abs(np.subtract(spans_zero, tails[0], out=near), out=near)
    inside -= tails[1]
    return exponent, np.abs(inside, out=inside)
