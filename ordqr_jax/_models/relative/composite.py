"""Ordinal composite quantile regression (Tian et al. 2024).

The working likelihood multiplies K asymmetric Laplace kernels, and sums over the levels to a total that
depends on alpha. So it is a proper likelihood times that total, once for each row. The first factor gives
predictions and DIC. The second is counted with the prior, which leaves the posterior as it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._models.base import Layout, Model, Parameters, Position, Scalar, Spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.relative.model import Relative, check
from ordqr_jax._models.relative.problem import Problem
from ordqr_jax.distributions import _composite_laplace as composite

# Compile time grows with K, and results hardly change past 9.
MAX_QUANTILES = 25


@dataclass(frozen=True)
class CompositeLaplace(Link):
    """Its shape is alpha, and `bin_terms` is not normalised."""

    n_quantiles: int

    def spread(self, quantile: np.ndarray) -> np.ndarray:
        return np.full_like(quantile, composite.balanced_sd(self.n_quantiles))

    def cdf(self, x: Array, quantile: Array, shape: Any = ()) -> Array:
        alpha = jnp.stack(shape).astype(x.dtype)
        return jnp.minimum(jnp.exp(composite.log_bin_probability(jnp.full_like(x, -jnp.inf), x, alpha)), 1)

    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        # As K grows, the law nears this logistic one.
        return 2 / (self.n_quantiles + 1) * jax.scipy.special.logit(probability)

    def bin_terms(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> tuple[Array, Array]:
        log_mass = composite.log_bin_mass(lower - mean, upper - mean, jnp.stack(shape).astype(mean.dtype))
        return log_mass, jnp.ones_like(log_mass)


@dataclass(frozen=True)
class CompositeModel(Relative):
    @property
    def undefined(self) -> Mapping[str, str]:
        return {
            "evidence": "The composite model has no marginal likelihood, as its working likelihood does not "
            "sum to 1 over the levels. Compare fits by DIC or LOO, which use the normalised probabilities.",
            "prior": "The composite model has no prior draws, as its prior on alpha is flat. Use Borps(0.5) "
            "to see what the other priors imply.",
        }

    def loss_quantiles(self, quantile: Scalar) -> np.ndarray:
        return composite.quantiles(self.n_quantiles)

    def _log_total(self, problem: Problem, position: Position) -> Scalar:
        return problem.counts.sum() * composite.log_total_mass(self.unpack(problem, position)[2])

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        return super().log_prior(problem, position) + self._log_total(problem, position)

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        return super().log_likelihood(problem, position) - self._log_total(problem, position)

    def log_likelihoods(self, problem: Problem, positions: Array) -> Array:
        totals = jax.vmap(self._log_total, (None, 0))(problem, positions)
        return super().log_likelihoods(problem, positions) - totals

    def pointwise(self, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...], y: Array) -> Array:
        total = composite.log_total_mass(self.read(parameters)[2])
        return super().pointwise(parameters, quantile, x, y) - total

    # The total cancels in the posterior, so samplers need not compute it.

    def log_density(self, problem: Problem, position: Position) -> Scalar:
        return super().log_likelihood(problem, position) + super().log_prior(problem, position)

    def log_densities(self, problem: Problem, positions: Array) -> Array:
        log_priors = jax.vmap(super().log_prior, (None, 0))(problem, positions)
        return super().log_likelihoods(problem, positions) + log_priors


class Composite(Spec):
    """One set of coefficients for K = `n_quantiles` quantiles k / (K + 1), each with its own `alpha`.

    `ratio[x]` is a coefficient over the top cut-point's distance from the mean of alpha, and `span_ratio[x]`
    over the cut-points' span. The paper's model has `Prior(penalty="l_half")`.

    Args:
        n_quantiles: K, from 1 to 25.

    >>> Composite(5).n_quantiles
    5
    """

    _positional = "n_quantiles"
    _intercept = False

    kind: Literal["composite"] = "composite"
    n_quantiles: int = Field(
        3, ge=1, le=MAX_QUANTILES, strict=True, description=f"one whole number from 1 to {MAX_QUANTILES}"
    )

    if TYPE_CHECKING:

        def __init__(self, n_quantiles: int = 3) -> None: ...

    def _build(self, layout: Layout, prior: Prior) -> Model:
        link = CompositeLaplace(self.n_quantiles)
        return CompositeModel(layout, link, self.n_quantiles, **check(layout, prior))
