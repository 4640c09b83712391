"""One ordered outcome with any error law: the quantile, probit, logit, Student-t and cloglog models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._models.base import Data, Truth
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.density import UnivariateDensity
from ordqr_jax._models.univariate.problem import Problem, build_problem
from ordqr_jax._models.univariate.truths import restated, true_values

if TYPE_CHECKING:
    from ordqr_jax._models.base import Parameters, Scalar
    from ordqr_jax._numerics.arrays import Array


@dataclass(frozen=True)
class Univariate(UnivariateDensity):
    """Its names are in structure.py, its coordinates in position.py, and its posterior in density.py."""

    on_host: ClassVar[bool] = True

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        return build_problem(self.likelihood, self.anchor, self.fixed, data, quantiles, prior, dtype, latent)

    def cumulative(self, parameters: Parameters, quantile: Scalar, x: Array, outcome: int) -> Array:
        return self.likelihood.cumulative(self.raw_point(parameters), quantile, x)

    def pointwise(self, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...], y: Array) -> Array:
        return self.likelihood.units(self.raw_point(parameters), quantile, x[0], y[:, 0])

    def comparable(self, draws: np.ndarray, quantile: float) -> tuple[str, Any]:
        blocks = self.split(draws)
        if self.n_levels == 2:
            return "coefficient / error sd", blocks["beta"] / self.link.spread(np.array(quantile))
        first, last = self.fixed or (0.0, 1.0)
        if self.anchor != "first_last" and self.n_delta:
            last = blocks["cutpoint"][..., -1:]
        return "coefficient / span of the cut-points", blocks["beta"] / (last - first)

    def true_values(self, truth: Truth) -> dict[str, float]:
        return true_values(self, truth)

    def restated(self, truth: Truth) -> Truth:
        return restated(self, truth)
