"""A model of one outcome whose latent variable also has normal effects for each group.

The position and the parameters are the population's alone: those of the *pooled* model, which has no groups,
and then the effects' covariance. Inside the likelihood, effects are in units of the error's scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ordqr_jax._likelihood.groups.population import blurred_cdf, evaluations
from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._likelihood.links.laplace import AsymmetricLaplace
from ordqr_jax._likelihood.ordinal import Likelihood
from ordqr_jax._likelihood.rows import Span
from ordqr_jax._models.base import Data, Gaussian, Model, Truth
from ordqr_jax._models.grouped.covariance import Covariance, Spreads
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.problem import Problem as PooledProblem
from ordqr_jax._numerics.arrays import join, larger, namespace

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int, PRNGKeyArray

    from ordqr_jax._models.base import Parameters, Position, Scalar


class Problem(NamedTuple):
    # It has `x` and `y` in the data's order, and no `rows`.
    pooled: PooledProblem
    spreads: Spreads
    covariates: Float[Array, "rows effects"]
    weights: Float[Array, " rows"]
    codes: tuple[Int[Array, " rows"], ...]
    # For each grouping, the rows in each group.
    sizes: tuple[Int[Array, " groups"], ...]
    # A rough posterior of the position.
    guide: Gaussian | None = None
    # What the model needs to integrate the effects out, or to sample them.
    effects: Any = None


@dataclass(frozen=True)
class Grouped(Model[Problem]):
    on_host: ClassVar[bool] = True
    weighs_prior: ClassVar[bool] = True

    pooled: Univariate
    # With fixed cut-points, the default prior of the sds is in units of sigma, and a stated one is not.
    sd_scales_with_sigma: bool = True

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.layout.groups)

    @property
    def likelihood(self) -> Likelihood:
        """Of the rows, given the effects."""
        return self.pooled.likelihood

    @property
    def link(self) -> Link:
        return self.pooled.link

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        return self.pooled.blocks | self.covariance.blocks

    @property
    def undefined(self) -> dict[str, str]:
        if not isinstance(self.link, AsymmetricLaplace) or self.pooled.extra_blocks or self.layout.groups[1:]:
            reason = (
                "is for the quantile model with the asymmetric Laplace law, one grouping and no scale "
                'equation. Use "auto".'
            )
        elif self.pooled.fixed and self.sd_scales_with_sigma:
            reason = 'needs a stated prior.group_sd if two cut-points are fixed. State it, or use "auto".'
        else:
            return {}
        return {"gibbs": f'With group terms, the sampler "gibbs" {reason}'}

    def _shared_problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type) -> Problem:
        size = self.covariance.size
        own = data._replace(x=(data.x[0][..., :-size],), groups=())
        leaves: Any = (
            self.pooled.problem(own, quantiles, prior, dtype, latent=True)._replace(rows=None),  # type: ignore[arg-type]
            self.covariance.spreads(data, prior, self.link.spread(quantiles)),
            data.x[0][..., -size:].astype(dtype),
            data.weights.astype(dtype),
            tuple(codes.astype(np.int32)[None] for codes in data.groups),
            tuple(np.bincount(codes)[None] for codes in data.groups),
        )
        return Problem(*leaves)

    # Coordinates.

    def parts(self, values: Array) -> tuple[Array, Array]:
        """A position or parameters, cut into the pooled model's and the covariance's."""
        return values[..., : -self.covariance.dimension], values[..., -self.covariance.dimension :]

    def sigma(self, problem: Problem, position: Position) -> Float[Array, "*points 1"]:
        return self.pooled.unpack(problem.pooled, self.parts(position)[0])[2][..., None]

    def flat_and_root(self, problem: Problem, position: Position) -> tuple[Array, Array]:
        """The likelihood's flat point, and a root of the effects' covariance."""
        pooled, coordinates = self.parts(position)
        flat = join(*self.pooled.point(problem.pooled, pooled))
        return flat, self.covariance.root(problem.spreads, coordinates)

    def start(self, problem: Problem) -> Position:
        if problem.guide is not None:
            return problem.guide.mean
        no_correlations: Any = np.zeros(self.covariance.dimension - self.covariance.size)
        coordinates = self.covariance.coordinates(problem.spreads, problem.spreads.first_sd, no_correlations)
        return join(self.pooled.start(problem.pooled), coordinates)

    def report(self, problem: Problem, position: Position, key: PRNGKeyArray | None = None) -> Parameters:
        pooled, coordinates = self.parts(position)
        sds = self.sigma(problem, position) * self.covariance.sds(problem.spreads, coordinates)
        return join(
            self.pooled.report(problem.pooled, pooled), sds, self.covariance.correlations(coordinates)
        )

    def _read(self, parameters: Parameters) -> tuple[Parameters, Array, Array]:
        """The pooled parameters, the sds in units of the error's scale, and the correlations."""
        pooled, blocks = self.parts(parameters)[0], self.split(parameters)
        return pooled, blocks["sd"] / self.pooled.read(pooled)[2][..., None], blocks["cor"]

    def position(self, problem: Problem, parameters: Parameters) -> Position:
        pooled, sds, correlations = self._read(parameters)
        coordinates = self.covariance.coordinates(problem.spreads, sds, correlations)
        return join(self.pooled.position(problem.pooled, pooled), coordinates)

    # The rows, given the effects.

    def coarsest_first(self, problem: Problem) -> list[int]:
        return sorted(range(len(problem.sizes)), key=lambda number: len(problem.sizes[number]))

    def rows_given(
        self, problem: Problem, flat: Float[Array, "points size"], offset: Array
    ) -> Float[Array, "points rows"]:
        """Each row's log likelihood, with `offset` added to its predictor."""
        span: Any = problem.pooled.x.T[:, None], problem.pooled.y, None  # type: ignore[union-attr]
        inputs = self.likelihood.inputs(Span(*span), self.likelihood.unflatten(flat))
        inputs = inputs._replace(mean=inputs.mean + offset[..., None, :])
        return self.likelihood.log_probabilities(inputs, problem.pooled.quantile)[:, 0]

    # The prior.

    def prior_units(self, problem: Problem, position: Position) -> Any:
        return 1.0 if self.sd_scales_with_sigma else self.sigma(problem, position)

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        pooled, coordinates = self.parts(position)
        own = self.covariance.log_prior(problem.spreads, coordinates, self.prior_units(problem, position))
        return self.pooled.log_prior(problem.pooled, pooled) + own

    def default_log_prior(self, problem: Problem, position: Position) -> Scalar:
        pooled, coordinates = self.parts(position)
        kernels = self.covariance.log_kernels(problem.spreads, coordinates, 1.0)
        own = sum(problem.spreads.is_default[..., i] * kernel for i, kernel in enumerate(kernels))
        return self.pooled.default_log_prior(problem.pooled, pooled) + own

    def unscaled_log_prior(self, problem: Problem, positions: Position) -> Scalar | None:
        return self.pooled.unscaled_log_prior(problem.pooled, self.parts(positions)[0])

    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        import jax

        pooled_key, own_key = jax.random.split(key)
        pooled = self.pooled.sample_prior(pooled_key, problem.pooled)
        sds, correlations = self.covariance.sample(own_key, problem.spreads)
        return join(pooled, sds * self.pooled.read(pooled)[2] ** self.sd_scales_with_sigma, correlations)

    # Rows in the data's own units.

    def raw_root(self, parameters: Parameters) -> Float[Array, "*points effects effects"]:
        """A root of the effects' covariance."""
        blocks = self.split(parameters)
        return blocks["sd"][..., None] * self.covariance.correlation_factor(blocks["cor"])

    @property
    def cumulative_cost(self) -> float:
        """Rough nanoseconds for one value of `cumulative` in NumPy."""
        return self.likelihood.cost * evaluations(self.link)

    def cumulative(self, parameters: Parameters, quantile: Scalar, x: Array, outcome: int) -> Array:
        """For a row of a new group."""
        return self.shifted_cumulative(
            parameters, quantile, x[:, : -self.covariance.size], x[:, -self.covariance.size :], 0.0
        )

    def shifted_cumulative(
        self, parameters: Parameters, quantile: Scalar, x: Array, unknown: Array | None, shift: Any
    ) -> Float[Array, "*points cutpoints rows"]:
        """With `shift` added to each predictor, averaged over the effects whose columns are `unknown`."""
        (pooled, sds, correlations), xp = self._read(parameters), namespace(parameters, x)
        inputs = self.likelihood.at_cutpoints(self.pooled.raw_point(pooled), x)
        errors = inputs.upper - inputs.mean - shift / self.pooled.read(pooled)[2][..., None, None]
        shrink = 1.0 if inputs.log_scale is None else xp.exp(-inputs.log_scale)
        if unknown is None:
            return self.link.cdf(errors * shrink, quantile, inputs.shape)
        covariance = sds[..., None] * self.covariance.correlation_matrix(correlations) * sds[..., None, :]
        sd = xp.sqrt(larger(((covariance @ unknown.T) * unknown.T).sum(axis=-2, keepdims=True), 0))
        return blurred_cdf(self.link, errors * shrink, sd * shrink, quantile, inputs.shape)

    def pointwise(self, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...], y: Array) -> Array:
        raise NotImplementedError("The rows of a group have no likelihood apart.")

    def comparable(self, draws: np.ndarray, quantile: float) -> tuple[str, Any]:
        return self.pooled.comparable(self.parts(draws)[0], quantile)  # type: ignore[arg-type]

    # Simulation studies.

    def true_values(self, truth: Truth) -> dict[str, float]:
        found = self.pooled.true_values(truth)
        if truth.group_covariance is None:
            return found
        sds = np.sqrt(np.diag(truth.group_covariance))
        with np.errstate(all="ignore"):
            correlations = self.covariance.correlations_in(truth.group_covariance / np.outer(sds, sds))
        values = np.append(sds / (1 if self.pooled.fixed else truth.scale), correlations)
        pairs = zip(self.names[len(self.pooled.names) :], values.tolist(), strict=True)
        return found | {name: value for name, value in pairs if np.isfinite(value)}

    def restated(self, truth: Truth) -> Truth:
        restated = self.pooled.restated(truth)
        if not self.pooled.fixed or truth.group_covariance is None:
            return restated
        stretch = np.ptp(restated.cutpoints[0]) / np.ptp(truth.cutpoints[0])
        return restated._replace(group_covariance=stretch**2 * truth.group_covariance)
