"""BORPS: ordinal quantile regression with free cut-points (Grabski, De Vito and Engelhardt 2019)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from jaxtyping import Array

from ordqr_jax._likelihood.links.laplace import AsymmetricLaplace
from ordqr_jax._models.base import Layout, Model, Scalar, Spec
from ordqr_jax._models.fields import Quantiles
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.relative.model import Relative, check


@dataclass(frozen=True)
class BorpsModel(Relative):
    @property
    def undefined(self) -> Mapping[str, str]:
        return {
            "evidence": "BORPS has no marginal likelihood: its prior on the cut-points is flat, and a figure "
            "would only reflect the width of the prior that stands in for it. Compare fits by DIC or LOO."
        }

    def loss_quantiles(self, quantile: Scalar) -> Array:
        return quantile


class Borps(Spec):
    """Quantile regression without an intercept or a fixed cut-point, at one quantile or a list of them.

    `ratio[x]` is a coefficient over the top cut-point, and `span_ratio[x]` over the cut-points' span.

    Args:
        quantile: A fraction between 0 and 1, or a list of them. Each is a separate fit.

    >>> Borps([0.25, 0.75]).quantile
    (0.25, 0.75)
    """

    _positional = "quantile"
    _intercept = False

    kind: Literal["borps"] = "borps"
    quantile: Quantiles = (0.5,)

    if TYPE_CHECKING:

        def __init__(self, quantile: Any = 0.5) -> None: ...

    @property
    def _quantiles(self) -> tuple[float, ...]:
        return self.quantile

    def _build(self, layout: Layout, prior: Prior) -> Model:
        return BorpsModel(layout, AsymmetricLaplace(), 1, **check(layout, prior))
