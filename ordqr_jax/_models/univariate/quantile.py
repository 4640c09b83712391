"""Ordinal quantile regression (Rahman 2016; Maheshwari and Rahman 2023), and its flexible error law."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ordqr_jax._errors import InputError
from ordqr_jax._likelihood.links.laplace import AsymmetricLaplace
from ordqr_jax._likelihood.links.sinh_arcsinh import SinhArcsinh
from ordqr_jax._models.base import Layout, Method, Model, Spec
from ordqr_jax._models.fields import FixedCutpoints, Quantiles
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.misfit import is_rejected
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax._models.univariate.spec import build, without_gibbs

ErrorLaw = Literal["asymmetric_laplace", "sinh_arcsinh"]


@dataclass(frozen=True)
class QuantileModel(Univariate):
    @property
    def methods(self) -> Mapping[str, Method]:
        from ordqr_jax._models.univariate.gibbs.quantile import QuantileGibbs

        if self.extra_blocks:
            return {}
        return {
            "gibbs": QuantileGibbs(),
            "gibbs_published": QuantileGibbs(published=True),
            "gibbs_rejection": QuantileGibbs(gig_method="rejection"),
        }

    @property
    def undefined(self) -> dict[str, str]:
        return super().undefined | without_gibbs(self, ["gibbs", "gibbs_published", "gibbs_rejection"])

    def misfit(
        self, problem: Problem, draws: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> list[str]:
        if self.link.shape_names or not is_rejected(self, problem, draws, x, y, weights):
            return []
        remedy = (
            'Estimate the law too, with Quantile(..., error="sinh_arcsinh") or --error sinh_arcsinh.'
            if self.n_levels > 2
            else "Try a scale equation, or compare with a probit or logit fit."
        )
        return [
            "The data reject the asymmetric Laplace law, so the estimates may be biased and their intervals "
            f"may cover far less often than they say. {remedy}"
        ]


class Quantile(Spec):
    """Quantile regression: `x'beta` is a quantile of the latent outcome.

    Args:
        quantile: A fraction between 0 and 1, or a list of them. Each is a separate fit.
        fixed_cutpoints: The first and the last cut-point, which frees the scale `sigma` (OR2, when there
            are three levels). By default the first cut-point is 0 and the scale is 1 (OR1).
        error: The papers' "asymmetric_laplace" law, or "sinh_arcsinh", whose `skew` and `tail` are
            estimated. That one has the formula's covariates as its scale equation, unless `scale` is given.

    >>> Quantile([0.25, 0.75]).quantile
    (0.25, 0.75)
    """

    _positional = "quantile"

    kind: Literal["quantile"] = "quantile"
    quantile: Quantiles = (0.5,)
    fixed_cutpoints: FixedCutpoints = None
    error: ErrorLaw = "asymmetric_laplace"

    if TYPE_CHECKING:

        def __init__(
            self, quantile: Any = 0.5, *, fixed_cutpoints: Any = None, error: ErrorLaw = "asymmetric_laplace"
        ) -> None: ...

    @property
    def _quantiles(self) -> tuple[float, ...]:
        return self.quantile

    @property
    def _flexible(self) -> bool:
        return self.error == "sinh_arcsinh"

    def _build(self, layout: Layout, prior: Prior) -> Model:
        if layout.nominal_columns:
            raise InputError(
                "With nominal terms, x'beta is no longer a quantile. Use them with probit, logit, student_t "
                "or cloglog, or let the spread vary with a scale equation."
            )
        if self._flexible and layout.n_levels[0] < 3:
            raise InputError(
                "The sinh_arcsinh law needs three levels or more, as one cut-point cannot show the error's "
                "shape. Remove model.error."
            )
        if prior.penalty and not (self.fixed_cutpoints or self._flexible):
            from ordqr_jax._models.univariate import penalised

            return penalised.build(layout, prior)
        link = SinhArcsinh() if self._flexible else AsymmetricLaplace()
        return build(QuantileModel, layout, prior, link, self.fixed_cutpoints)
