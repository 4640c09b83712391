"""What BORPS and the composite model share: no intercept, free cut-points, and ratios as the result.

The papers leave the latent scale sigma and the mean of alpha free, though the data say nothing of either.
Here they are 1 and 0, which changes no ratio, and the priors are on what is left. The position holds the
coefficients of centred and scaled covariates, the cut-points' mean, their gaps, and alpha's contrasts.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._errors import InputError
from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._likelihood.ordinal import Likelihood, Point
from ordqr_jax._models.base import Data, Layout, Method, Model, Parameters, Position, Scalar, Truth
from ordqr_jax._models.penalty.hmc import PenalisedHmc
from ordqr_jax._models.penalty.shrinkage import column_means, column_sizes, shrinkage
from ordqr_jax._models.prior import Prior, normal_prior, refuse_unused
from ordqr_jax._models.relative.gibbs import RelativeGibbs
from ordqr_jax._models.relative.problem import Problem
from ordqr_jax._models.univariate.prior import DEFAULTS
from ordqr_jax._models.whitening import whiten
from ordqr_jax._numerics.laws import normal_exponent
from ordqr_jax.distributions._composite_laplace import balanced_knots
from ordqr_jax.kernels import _free_cutpoints as free
from ordqr_jax.kernels._base import Normal

# The default prior's sd for a cut-point's distance from the mean predictor, in those of a coefficient.
CUTPOINT_SD_IN_BETA_SDS = 2.0
# A gap's coordinate is its log when it is below this many error sds, and the gap itself above. The likelihood
# is concave in the gaps themselves, and so nearer to normal.
_KNEE = 0.25
# A top cut-point within this many posterior sds of zero gives the ratios heavy tails.
_CLEAR_OF_ZERO = 4.0


def _point(beta: Array, cutpoints: Array, alpha: Array) -> Point:
    return Point(beta, cutpoints, shape=alpha)


def check(layout: Layout, prior: Prior) -> dict[str, bool]:
    """Refuse what a relative model cannot use, and give the fields of `Relative` that the prior decides."""
    if not layout.columns[0]:
        raise InputError("This model has no intercept, so it needs a covariate. Add one to the formula.")
    refuse_unused(prior, {"penalty", "lambda" if prior.penalty else "beta", "cutpoint", "sigma"})
    return {
        "penalised": bool(prior.penalty),
        "sigma_prior_given": bool(prior.sigma_shape or prior.sigma_scale),
    }


@dataclass(frozen=True)
class Relative(Model[Problem]):
    link: Link
    n_quantiles: int
    penalised: bool
    sigma_prior_given: bool

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.link, self.n_columns, self.n_levels)

    @abstractmethod
    def loss_quantiles(self, quantile: Scalar) -> Any:
        """The quantiles whose check losses make the likelihood."""

    @property
    def n_levels(self) -> int:
        return self.layout.n_levels[0]

    @property
    def n_columns(self) -> int:
        return len(self.layout.columns[0])

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        columns = self.layout.columns[0]
        return {
            "ratio": tuple(f"ratio[{column}]" for column in columns),
            "span_ratio": tuple(f"span_ratio[{column}]" for column in columns if self.n_levels > 2),
            "beta": columns,
            "cutpoint": tuple(f"cutpoint[{j}]" for j in range(1, self.n_levels)),
            "alpha": tuple(f"alpha[{k + 1}]" for k in range(self.n_quantiles) if self.n_quantiles > 1),
            "lambda": ("lambda",) * self.penalised,
        }

    @property
    def methods(self) -> Mapping[str, Method]:
        gibbs = {"gibbs": RelativeGibbs("collapsed"), "gibbs_published": RelativeGibbs("uniform")}
        return {"hmc": PenalisedHmc(), **gibbs} if self.penalised else gibbs

    @property
    def default_method(self) -> str | None:
        return "hmc" if self.penalised else None

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        centre, y = column_means(data.x[0], data.weights), data.y[..., 0]
        centred, error_sd = data.x[0] - centre[:, None], self.link.spread(quantiles)
        identity = np.eye(self.n_columns)
        if self.penalised:
            sd = column_sizes(centred, data.weights)[:, None]
            x, basis, inverse_basis = centred / sd, identity / sd, identity * sd
            priors: Any = None, shrinkage(prior, np.ones((1, self.n_columns), bool), error_sd, latent)
        else:
            x, basis, inverse_basis, *_ = whiten(centred, data.weights)
            default: Any = (
                np.zeros((1, self.n_columns)),
                identity / (DEFAULTS[prior.defaults].beta_sd * error_sd[:, None, None]) ** 2,
            )
            priors = normal_prior(prior, "beta", Normal(*default), basis), None
        leaves: Any = (
            self.likelihood.arrange(x, y, data.weights, dtype),
            x.astype(dtype) if latent else None,
            y.astype(np.int32) if latent else None,
            quantiles,
            error_sd,
            centre,
            basis,
            inverse_basis,
            np.stack([(data.weights * (y == level)).sum(axis=1) for level in range(self.n_levels)], axis=1),
            *priors,
            free.CutpointPrior(
                np.atleast_1d(
                    prior.cutpoint_sd or CUTPOINT_SD_IN_BETA_SDS * DEFAULTS[prior.defaults].beta_sd * error_sd
                ),
                np.array([prior.cutpoint_concentration]) if prior.cutpoint_concentration else None,
            ),
        )
        return Problem(*leaves)

    # Coordinates.

    def pack(self, problem: Problem, beta: Array, cutpoints: Array, alpha: Array) -> Position:
        """The position, from the coefficients and cut-points that go with the centred and scaled rows."""
        gaps = jnp.maximum(jnp.diff(cutpoints) / (_KNEE * problem.error_sd), 1e-30)
        softened = gaps + jnp.log(-jnp.expm1(-gaps))
        return jnp.concatenate([beta, cutpoints.mean(keepdims=True), softened, alpha[1:]])

    def unpack(self, problem: Problem, position: Position) -> tuple[Array, Array, Array]:
        """The inverse of `pack`."""
        k = self.n_columns
        cutpoints = (
            jnp.cumsum(jnp.pad(jax.nn.softplus(position[self._gaps]), (1, 0))) * _KNEE * problem.error_sd
        )
        later = position[self._gaps.stop :]
        alpha = jnp.concatenate([-later.sum(keepdims=True), later])
        return position[:k], cutpoints - cutpoints.mean() + position[k], alpha

    @property
    def _gaps(self) -> slice:
        return slice(self.n_columns + 1, self.n_columns + self.n_levels - 1)

    @property
    def _balanced_alpha(self) -> Array:
        return jnp.asarray(balanced_knots(self.n_quantiles))

    def _log_jacobian(self, position: Position) -> Scalar:
        return jax.nn.log_sigmoid(position[self._gaps]).sum()

    def stretch(self, problem: Problem, position: Position, log_factor: Scalar) -> tuple[Position, Scalar]:
        (beta, cutpoints, alpha), factor = self.unpack(problem, position), jnp.exp(log_factor)
        moved = self.pack(problem, factor * beta, factor * cutpoints, alpha)
        return moved, self._gaps.stop * log_factor + self._log_jacobian(position) - self._log_jacobian(moved)

    def start(self, problem: Problem) -> Position:
        # No slopes, and cut-points that match the levels' frequencies.
        cumulative = jnp.cumsum(problem.counts + 0.5)
        cutpoints = self.link.rough_inverse_cdf(cumulative[:-1] / cumulative[-1], problem.quantile)
        return self.pack(problem, jnp.zeros(self.n_columns), cutpoints, self._balanced_alpha)

    # The posterior. No evidence is reported, so the priors' constants are left out.

    def _smooth_log_prior(self, problem: Problem, position: Position) -> Scalar:
        beta, cutpoints, _ = self.unpack(problem, position)
        total = free.log_prior(cutpoints, problem.cutpoint_prior) + self._log_jacobian(position)
        return total if problem.beta_prior is None else total + normal_exponent(beta, problem.beta_prior)

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        total = self._smooth_log_prior(problem, position)
        return total if problem.shrinkage is None else total + problem.shrinkage.log_density(position)

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        return self.likelihood.total(problem.rows, problem.quantile, _point(*self.unpack(problem, position)))

    def log_likelihoods(self, problem: Problem, positions: Array) -> Array:
        points = _point(*jax.vmap(self.unpack, (None, 0))(problem, positions))
        return self.likelihood.totals(problem.rows, problem.quantile, points)

    def smooth_log_density(self, problem: Problem, position: Position) -> Scalar:
        return Relative.log_likelihood(self, problem, position) + self._smooth_log_prior(problem, position)

    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        beta_key, cutpoint_key, key = jax.random.split(key, 3)
        if problem.shrinkage is not None:
            beta = problem.shrinkage.sample_prior(beta_key)
        elif problem.beta_prior is not None:
            mean, precision = problem.beta_prior
            beta = jax.random.multivariate_normal(beta_key, mean, jnp.linalg.inv(precision))
        sd, concentration = problem.cutpoint_prior
        masses = jax.random.dirichlet(
            cutpoint_key, jnp.full(self.n_levels, 1.0 if concentration is None else concentration)
        )
        cutpoints = ndtri(jnp.cumsum(masses)[:-1]) * sd
        return self.report(problem, self.pack(problem, beta, cutpoints, self._balanced_alpha), key)

    # Parameters.

    def ratios(self, beta: Any, cutpoints: Any) -> list[Any]:
        """The blocks "ratio" and, where there is one, "span_ratio", along the last axis."""
        first, top = cutpoints[..., :1], cutpoints[..., -1:]
        return [beta / top, beta / (top - first)] if self.n_levels > 2 else [beta / top]

    def report(self, problem: Problem, position: Position, key: PRNGKeyArray) -> Parameters:
        scaled, cutpoints, alpha = self.unpack(problem, position)
        beta = problem.basis @ scaled
        cutpoints += problem.centre @ beta
        parts = [*self.ratios(beta, cutpoints), beta, cutpoints, alpha[: len(self.blocks["alpha"])]]
        if problem.shrinkage is not None:
            parts.append(problem.shrinkage.sample_lambda(key, position)[None])
        return jnp.concatenate(parts)

    def read(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """beta, the cut-points and alpha, in the data's units."""
        blocks = self.split(parameters)
        alpha = blocks["alpha"] if self.n_quantiles > 1 else jnp.zeros(1, parameters.dtype)
        return blocks["beta"], blocks["cutpoint"], alpha

    def position(self, problem: Problem, parameters: Parameters) -> Position:
        beta, cutpoints, alpha = self.read(parameters)
        return self.pack(problem, problem.inverse_basis @ beta, cutpoints - problem.centre @ beta, alpha)

    def cumulative(self, parameters: Parameters, quantile: Scalar, x: Array, outcome: int) -> Array:
        return self.likelihood.cumulative(_point(*self.read(parameters)), quantile, x)

    def pointwise(self, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...], y: Array) -> Array:
        return self.likelihood.units(_point(*self.read(parameters)), quantile, x[0], y[:, 0])

    def comparable(self, draws: np.ndarray, quantile: float) -> tuple[str, Any]:
        if self.n_levels == 2:
            return "coefficient / error sd", self.split(draws)["beta"] / self.link.spread(
                np.array(quantile, float)
            )
        return "coefficient / span of the cut-points", self.split(draws)["span_ratio"]

    def true_values(self, truth: Truth) -> dict[str, float]:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.concatenate(self.ratios(truth.coefficients[0], truth.cutpoints[0]))
        return {
            name: float(value) for name, value in zip(self.names, values, strict=False) if np.isfinite(value)
        }

    def warnings(self, draws: np.ndarray) -> list[str]:
        found, top = [], self.split(draws)["cutpoint"][..., -1]
        if top.mean() < _CLEAR_OF_ZERO * top.std():
            place = "below" if top.mean() < -_CLEAR_OF_ZERO * top.std() else "near"
            instead = (
                "span_ratio[...], which no shift of the covariates changes" if self.n_levels > 2 else "beta"
            )
            found.append(
                f"The top cut-point is {place} zero (mean {top.mean():.3g}, sd {top.std():.3g}), so the "
                f"sign and size of ratio[...] mislead. Read {instead}."
            )
        if self.sigma_prior_given:
            found.append(
                "prior.sigma_shape and prior.sigma_scale have no effect: the data do not identify sigma, so "
                "this model measures every parameter, and its prior, in units of sigma. Remove them."
            )
        return found
