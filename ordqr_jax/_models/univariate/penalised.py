"""Ordinal quantile regression (OR1) with a penalty on every coefficient but the intercept."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ordqr_jax._likelihood.links.laplace import AsymmetricLaplace
from ordqr_jax._models.base import Data, Gaussian, Layout, Method, Model, Parameters, Position, Scalar
from ordqr_jax._models.gibbs import Gibbs, Sweeper, Swept
from ordqr_jax._models.penalty.hmc import PenalisedHmc
from ordqr_jax._models.penalty.shrinkage import column_means, column_sizes, shrinkage
from ordqr_jax._models.prior import Prior, refuse_unused
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax._numerics.laws import normal_log_density
from ordqr_jax.kernels import quantile_gibbs
from ordqr_jax.kernels._base import Normal

# Past this, bridge sampling's normal proposal overlaps a penalised posterior too little to be trusted.
MAX_COLUMNS_FOR_EVIDENCE = 30


def build(layout: Layout, prior: Prior) -> Model:
    refuse_unused(prior, {"penalty", "lambda", "delta"})
    return PenalisedQuantile(layout, AsymmetricLaplace())


@dataclass(frozen=True)
class PenalisedQuantile(Univariate):
    """The position's coefficients are those of standardised covariates, where the parent's are whitened."""

    on_host: ClassVar[bool] = False
    # A penalty is meant to move the estimates.
    weighs_prior: ClassVar[bool] = False

    @property
    def extra_blocks(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return {}

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        return {**super().blocks, "lambda": ("lambda",)}

    @property
    def methods(self) -> Mapping[str, Method]:
        return {"hmc": PenalisedHmc(), "gibbs": PenalisedGibbs()}

    @property
    def default_method(self) -> str:
        return "hmc"

    @property
    def undefined(self) -> dict[str, str]:
        if self.n_columns <= MAX_COLUMNS_FOR_EVIDENCE:
            return {}
        return {
            "evidence": "With a penalty, the marginal likelihood cannot be estimated reliably for more than "
            f"{MAX_COLUMNS_FOR_EVIDENCE} columns. Compare fits by DIC or LOO."
        }

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        plain, x = super().problem(data, quantiles, prior, dtype, latent), data.x[0]
        is_constant = (x == x[:, :1]).all(axis=1) & (x[:, 0] != 0)
        is_intercept = is_constant & (is_constant.cumsum(axis=1) == 1)
        # Where there is an intercept, it absorbs the other columns' means.
        constant = is_intercept / np.where(is_intercept, x[:, 0], 1)
        centre = column_means(x, data.weights) * ~is_intercept * is_intercept.any(axis=1, keepdims=True)
        sizes = column_sizes(x - centre[:, None], data.weights)
        identity, absorbed = np.eye(self.n_columns), constant[:, :, None] * centre[:, None]
        standard = (x - centre[:, None]) / sizes[:, None]
        standardised: Any = {
            "rows": self.likelihood.arrange(standard, data.y[..., 0], data.weights, dtype),
            "x": standard.astype(dtype) if latent else None,
            "basis": (identity - absorbed) / sizes[:, None],
            "inverse_basis": (identity + absorbed) * sizes[:, :, None],
            "constant": constant * sizes,
            "shrinkage": shrinkage(prior, ~is_intercept, self.link.spread(quantiles), latent=False),
        }
        return plain._replace(**standardised)

    def _smooth_log_prior(self, problem: Problem, position: Position) -> Scalar:
        beta, delta, _ = self.unpack(problem, position)
        normal = jax.scipy.stats.norm.logpdf(beta, scale=jnp.diag(problem.beta_prior.precision) ** -0.5)
        return jnp.where(problem.shrinkage.where, 0, normal).sum() + normal_log_density(
            delta, problem.delta_prior
        )

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        return self._smooth_log_prior(problem, position) + problem.shrinkage.log_density(position)

    def smooth_log_density(self, problem: Problem, position: Position) -> Scalar:
        return self.log_likelihood(problem, position) + self._smooth_log_prior(problem, position)

    def stretch(self, problem: Problem, position: Position, log_factor: Scalar) -> tuple[Position, Scalar]:
        beta, delta, _ = self.unpack(problem, position)
        return self.pack(problem, beta * jnp.exp(log_factor), delta + log_factor), beta.size * log_factor

    def report(self, problem: Problem, position: Position, key: Any = None) -> Parameters:
        return jnp.append(
            super().report(problem, position, key), problem.shrinkage.sample_lambda(key, position)
        )

    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        plain_key, penalty_key, key = jax.random.split(key, 3)
        beta, delta, _ = self.unpack(
            problem, self.position(problem, super().sample_prior(plain_key, problem))
        )
        beta = jnp.where(problem.shrinkage.where, problem.shrinkage.sample_prior(penalty_key), beta)
        return self.report(problem, self.pack(problem, beta, delta), key)


@dataclass(frozen=True)
class PenalisedGibbs(Gibbs[PenalisedQuantile, Problem]):
    """The quantile model's Gibbs kernel, with a normal prior drawn afresh from the penalty for each sweep."""

    draws: ClassVar[int] = 10_000
    warmup: ClassVar[int] = 2000
    needs_mode: ClassVar[bool] = False

    def sweeper(self, model: PenalisedQuantile, problem: Problem, tuning: Gaussian) -> Sweeper:
        x, y, shrinkage = problem.x, problem.y, problem.shrinkage
        assert x is not None and y is not None
        # A log gap's posterior sd is about one over the root of its level's count.
        delta_steps = jnp.diag(jax.lax.rsqrt((problem.counts[1:-1] + 1) * max(model.n_delta, 1)))

        def start(key: PRNGKeyArray) -> tuple[Position, None]:
            centre = model.start(problem)
            noise = jax.random.normal(key, centre.shape) / centre.size**0.5
            return centre + noise.at[: model.n_columns].multiply(shrinkage.error_sd), None

        def sweep(key: PRNGKeyArray, position: Position, setting: None) -> Swept:
            prior_key, size_key, sweep_key, report_key = jax.random.split(key, 4)
            precisions = shrinkage.sample_precisions(prior_key, position)
            precisions += ~shrinkage.where * jnp.diag(problem.beta_prior.precision)
            prior = Normal(jnp.zeros_like(precisions), jnp.diag(precisions))
            posterior = quantile_gibbs.Posterior(x, y, problem.quantile, prior, problem.delta_prior)
            kernel = quantile_gibbs.kernel(posterior, jnp.exp(jax.random.normal(size_key) / 2) * delta_steps)
            state, info = kernel.step(
                sweep_key, kernel.init(quantile_gibbs.Position(*model.unpack(problem, position)))
            )
            position = model.pack(problem, state.position.beta, state.position.delta).astype(float)
            return Swept(position, model.report(problem, position, report_key), info.is_accepted)

        return Sweeper(start, sweep)
