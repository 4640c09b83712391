"""The complementary log-log model, which is the proportional hazards model for grouped durations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._models.univariate.spec import FixedPair, LinkSpec
from ordqr_jax._numerics.arrays import finite, larger, namespace, smaller

if TYPE_CHECKING:
    from jaxtyping import Array

# The log of a hazard is kept within these, so that it and its derivatives stay finite in float32.
_LEAST, _MOST = -18.0, 40.0


@dataclass(frozen=True)
class SmallestExtreme(Link):
    """The law `P(error <= u) = 1 - exp(-exp(u))`, whose cumulative hazard is `exp(u)`."""

    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.full_like(quantile, math.pi / math.sqrt(6))

    def cdf(self, x: Array, quantile: Array, shape: Any = ()) -> Array:
        xp = namespace(x)
        return -xp.expm1(-xp.exp(smaller(x, _MOST)))

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        xp = namespace(probability)
        return xp.log(-xp.log1p(-probability))

    def bin_terms(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> tuple[Array, Array]:
        # To survive to the lower edge, and then not to survive the bin's own hazard.
        xp, lower, upper = namespace(mean, lower, upper), finite(lower), finite(upper)
        survival = -xp.exp(smaller(lower - mean, _MOST))
        log_hazard = smaller(upper - mean + xp.log(-xp.expm1(lower - upper)), _MOST)
        # A tiny hazard is itself the chance to fail, and goes into the exponent before it can underflow.
        tiny = smaller(0, log_hazard)
        hazard = xp.exp(larger(log_hazard, _LEAST))
        return survival + tiny, -xp.expm1(-hazard) / xp.exp(larger(tiny, _LEAST))


class Cloglog(LinkSpec):
    """The complementary log-log model: `log(-log P(y > j)) = cutpoint[j] - x'beta`.

    The arguments are those of `Probit`.

    >>> Cloglog().kind
    'cloglog'
    """

    kind: Literal["cloglog"] = "cloglog"

    if TYPE_CHECKING:

        def __init__(self, *, fixed_cutpoints: Any = None, anchor: FixedPair = "first_last") -> None: ...

    def _link(self) -> Link:
        return SmallestExtreme()
