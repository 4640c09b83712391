"""Symmetric laws given by their tails. Each is right, with its derivatives, far into them."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._numerics.arrays import FAR, choose, finite, larger, namespace, smaller

if TYPE_CHECKING:
    from jaxtyping import Array


@dataclass(frozen=True)
class ByTails(Link):
    """A law whose upper tail is `exp(-depth(x)) * scaled_tail(x)`. Only the first factor underflows."""

    cost: ClassVar[float] = 16.0

    @abstractmethod
    def deepening(self, start: Array | float, distance: Array) -> Array:
        """`depth(start + distance) - depth(start)`. The depth is 0 at 0."""

    @abstractmethod
    def scaled_tail(self, x: Array) -> Array: ...

    @abstractmethod
    def scaled_density(self, x: Array) -> Array | float:
        """The density over `exp(-depth(x))`."""

    def cdf(self, x: Array, quantile: Array, shape: Any = ()) -> Array:
        xp, distance = namespace(x), finite(larger(x, -x))
        tail = xp.exp(-self.deepening(0.0, distance)) * self.scaled_tail(distance) * (distance < FAR)
        return choose(x < 0, tail, 1 - tail)

    def bin_terms(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> tuple[Array, Array]:
        xp, lower, upper = namespace(mean, lower, upper), finite(lower), finite(upper)
        width, below, above = upper - lower, lower - mean, mean - upper
        # Mirror the bin so that its middle is positive, and measure heights against its point nearest to 0.
        near, far = larger(above, below), -smaller(below, above)
        spans_zero, peak = near < 0, larger(near, 0)
        inner = peak - near
        near_height = xp.exp(-self.deepening(0.0, inner))
        # A heavy tail has mass even beyond the number that stands in for infinity.
        far_height = xp.exp(-self.deepening(peak, choose(spans_zero, far, width))) * (width < FAR / 2)
        near = peak + inner
        near_tail, far_tail = near_height * self.scaled_tail(near), far_height * self.scaled_tail(far)
        inside = choose(spans_zero, 1 - near_tail, near_tail) - far_tail
        # Where that difference has lost a third of its digits, the trapezoid rule is nearer.
        narrow = inside < 2 * float(np.finfo(mean.dtype).eps) ** (1 / 3) * far_tail
        if xp is not np or narrow.any():
            densities = near_height * self.scaled_density(near) + far_height * self.scaled_density(far)
            inside = xp.where(narrow, width * densities / 2, inside)
        return -self.deepening(0.0, peak), inside
