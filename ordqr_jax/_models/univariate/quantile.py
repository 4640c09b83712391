"""Ordinal quantile regression (Rahman 2016; Maheshwari and Rahman 2023)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from ordqr_jax._likelihood.links.base import AsymmetricLaplace
from ordqr_jax._models.base import Layout, Method, Model, Spec
from ordqr_jax._models.fields import FixedCutpoints, QuantileLevels
from ordqr_jax._models.penalty import quantile as penalised_quantile
from ordqr_jax._models.prior import Prior, refuse_unused
from ordqr_jax._models.univariate.gibbs.quantile import QuantileGibbs
from ordqr_jax._models.univariate.model import Univariate


@dataclass(frozen=True)
class QuantileModel(Univariate):
    @property
    def methods(self) -> Mapping[str, Method]:
        return {
            "gibbs": QuantileGibbs(),
            "gibbs_published": QuantileGibbs(published=True),
            "gibbs_rejection": QuantileGibbs(gig_method="rejection"),
        }


class Quantile(Spec):
    """Quantile regression with asymmetric Laplace errors, at one level or a list of them.

    By default the first cut-point is 0 and the scale is 1 (OR1). `fixed_cutpoints` fixes the first and the
    last cut-point instead, and frees the scale `sigma` (OR2, when there are three levels).
    """

    _positional = "quantile"

    kind: Literal["quantile"] = "quantile"
    quantile: QuantileLevels = (0.5,)
    fixed_cutpoints: FixedCutpoints = None

    if TYPE_CHECKING:

        def __init__(self, quantile: Any = 0.5, *, fixed_cutpoints: Any = None) -> None: ...

    @property
    def _quantiles(self) -> tuple[float, ...]:
        return self.quantile

    def _build(self, layout: Layout, prior: Prior) -> Model:
        if self.fixed_cutpoints:
            refuse_unused(prior, {"beta", "delta", "sigma"})
            return QuantileModel(layout, AsymmetricLaplace(), "first_last", self.fixed_cutpoints)
        if prior.penalty:
            return penalised_quantile.build(layout, prior)
        refuse_unused(prior, {"beta", "delta"})
        return QuantileModel(layout, AsymmetricLaplace())
