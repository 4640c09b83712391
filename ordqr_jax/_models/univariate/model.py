"""One ordered outcome with any error law: the quantile, probit, logit and Student-t models.

The position is (u, delta) or, with two cut-points fixed, (u, delta, log sigma). The whitened coefficients
are `origin + sigma * u`: the likelihood is concave in u, and so nearer to normal than in the coefficients.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ordqr_jax._errors import InputError
from ordqr_jax._likelihood import rows
from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._models.base import Data, Model, Parameters, Position, Scalar, Truth
from ordqr_jax._models.prior import (
    Prior,
    log_inverse_gamma_density,
    normal_constant,
    normal_exponent,
    normal_prior,
)
from ordqr_jax._models.whitening import whiten
from ordqr_jax.kernels._base import InverseGamma, Normal
from ordqr_jax.kernels._cutpoints import Anchor, n_delta, to_cutpoints, to_delta

# Default priors. A whitened coefficient's sd is this many error sds, or spans of the fixed cut-points.
BETA_SD_IN_ERRORS = 5.0
BETA_SD_IN_SPANS = 20.0
DELTA_SD = 1.5
# The default prior on a free scale rules out only errors far narrower than this share of the span.
SIGMA_IN_SPANS = 0.1


class Problem(NamedTuple):
    rows: rows.Rows
    # Whitened rows in the data's order, for Gibbs samplers; otherwise None.
    x: Float[Array, "rows columns"] | None
    y: Int[Array, " rows"] | None
    quantile: Scalar
    basis: Float[Array, "columns columns"]
    inverse_basis: Float[Array, "columns columns"]
    constant: Float[Array, " columns"]
    # The first fixed cut-point, if an intercept can absorb it; otherwise 0.
    shift: Scalar
    counts: Float[Array, " levels"]
    # On the whitened coefficients.
    beta_prior: Normal
    delta_prior: Normal
    sigma_prior: InverseGamma
    # Of the two normal priors together.
    log_prior_constant: Scalar
    # A penalised model's `Shrinkage`. Its `beta_prior` is diagonal, and only the intercept's entry is used.
    shrinkage: Any = None


@dataclass(frozen=True)
class Univariate(Model):
    link: Link
    anchor: Anchor = "first"
    fixed: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.fixed is not None and self.n_levels < 3:
            raise InputError("Two levels have one cut-point, so two cannot be fixed. Remove fixed_cutpoints.")

    @property
    def n_levels(self) -> int:
        return self.layout.n_levels[0]

    @property
    def n_columns(self) -> int:
        return len(self.layout.columns[0])

    @property
    def n_delta(self) -> int:
        return n_delta(self.n_levels, self.anchor)

    @property
    def free_cutpoints(self) -> slice:
        first = 2 if self.anchor == "first_second" else 1
        return slice(first, first + self.n_delta)

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        return {
            "beta": self.layout.columns[0],
            "delta": tuple(f"delta[{j + 1}]" for j in range(self.n_delta)),
            "sigma": ("sigma",) if self.fixed else (),
            "cutpoint": tuple(f"cutpoint[{j}]" for j in range(1, self.n_levels)[self.free_cutpoints]),
        }

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        white, y = whiten(data.x[0], data.weights), data.y[..., 0]
        x: np.ndarray = white.x.astype(dtype)
        shift = white.has_constant * (self.fixed[0] if self.fixed else 0.0)
        spread = self.link.spread(quantiles)
        gaps = self.n_levels - 2
        if self.fixed is None:
            span = 1.0
            beta_sd = BETA_SD_IN_ERRORS * spread
            delta_mean = np.log(2 * spread / (gaps + 1))[:, None] + np.zeros(gaps)
        elif self.anchor == "first_last":
            span = self.fixed[1] - self.fixed[0]
            beta_sd = np.array([BETA_SD_IN_SPANS * span])
            delta_mean = -np.log(np.arange(gaps - 1, 0, -1.0))[None]  # Equal gaps.
        else:
            span = (self.fixed[1] - self.fixed[0]) * gaps
            beta_sd = np.array([BETA_SD_IN_SPANS * span])
            delta_mean = np.full((1, gaps - 1), np.log(span / gaps))
        beta_default: Any = (
            shift[:, None] * white.constant,
            np.eye(self.n_columns) / beta_sd[:, None, None] ** 2,
        )
        delta_default: Any = delta_mean, np.eye(self.n_delta)[None] / DELTA_SD**2
        power = self.link.prior_power
        sigma_prior: Any = (
            np.array([prior.sigma_shape or 1 / power]),
            np.atleast_1d(prior.sigma_scale or (SIGMA_IN_SPANS * span / spread) ** power),
        )
        beta_prior = normal_prior(prior, "beta", Normal(*beta_default), white.basis)
        delta_prior = normal_prior(prior, "delta", Normal(*delta_default))
        leaves: Any = (
            rows.arrange(x, y, data.weights, self.n_levels, dtype),
            x if latent else None,
            y.astype(np.int32) if latent else None,
            quantiles,
            white.basis,
            white.inverse_basis,
            white.constant,
            shift,
            np.stack([(data.weights * (y == level)).sum(axis=1) for level in range(self.n_levels)], axis=1),
            beta_prior,
            delta_prior,
            InverseGamma(*sigma_prior),
            normal_constant(beta_prior) + normal_constant(delta_prior),
        )
        return Problem(*leaves)

    def cutpoints(self, delta: Array) -> Float[Array, " cutpoints"]:
        return to_cutpoints(delta, self.anchor, jnp.array(self.fixed) if self.fixed else None)

    def pack(self, problem: Problem, white: Array, delta: Array, sigma: Scalar | float = 1.0) -> Position:
        """The position, from whitened coefficients, delta and the scale."""
        u = (white - problem.shift * problem.constant) / sigma
        return jnp.concatenate([u, delta, jnp.log(sigma)[None]] if self.fixed else [u, delta])

    def unpack(self, problem: Problem, position: Position) -> tuple[Array, Array, Scalar]:
        """The inverse of `pack`."""
        k = self.n_columns
        if not self.fixed:
            return position[:k], position[k:], jnp.ones(())
        sigma = jnp.exp(position[-1])
        return problem.shift * problem.constant + sigma * position[:k], position[k:-1], sigma

    def _standardised(self, problem: Problem, position: Position) -> tuple[Array, Array]:
        _, delta, sigma = self.unpack(problem, position)
        return position[: self.n_columns], (self.cutpoints(delta) - problem.shift) / sigma

    def start(self, problem: Problem) -> Position:
        # No slopes, and cut-points that match the levels' frequencies.
        cumulative = jnp.cumsum(problem.counts + 0.5)
        edges = self.link.rough_inverse_cdf(cumulative[:-1] / cumulative[-1], problem.quantile)
        first, sigma = 0.0, jnp.ones(())
        if self.fixed:
            second = edges[1 if self.anchor == "first_second" else -1]
            first, sigma = self.fixed[0], (self.fixed[1] - self.fixed[0]) / (second - edges[0])
        white = (first - sigma * edges[0]) * problem.constant
        return self.pack(problem, white, to_delta(sigma * edges, self.anchor), sigma)

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        white, delta, _ = self.unpack(problem, position)
        total = normal_exponent(white, problem.beta_prior) + normal_exponent(delta, problem.delta_prior)
        total += problem.log_prior_constant
        if self.fixed:
            power, log_sigma = self.link.prior_power, position[-1]
            total += log_inverse_gamma_density(power * log_sigma, problem.sigma_prior)
            total += np.log(power) + self.n_columns * log_sigma
        return total

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        point = self._standardised(problem, position)
        return rows.log_likelihood(self.link, problem.rows, problem.quantile, *point)

    def log_likelihoods(self, problem: Problem, positions: Array) -> Array:
        points = jax.vmap(self._standardised, (None, 0))(problem, positions)
        return rows.log_likelihoods(self.link, problem.rows, problem.quantile, *points)

    def report(self, problem: Problem, position: Position, key: PRNGKeyArray) -> Parameters:
        white, delta, sigma = self.unpack(problem, position)
        scale = [sigma[None]] if self.fixed else []
        return jnp.concatenate(
            [problem.basis @ white, delta, *scale, self.cutpoints(delta)[self.free_cutpoints]]
        )

    def _read(self, parameters: Parameters) -> tuple[Array, Array, Scalar]:
        blocks = self.split(parameters)
        return blocks["beta"], blocks["delta"], blocks["sigma"][0] if self.fixed else jnp.ones(())

    def position(self, problem: Problem, parameters: Parameters) -> Position:
        beta, delta, sigma = self._read(parameters)
        return self.pack(problem, problem.inverse_basis @ beta, delta, sigma)

    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        def normal(key: PRNGKeyArray, prior: Normal) -> Array:
            root = jnp.linalg.cholesky(prior.precision)
            return prior.mean + jnp.linalg.solve(root.T, jax.random.normal(key, prior.mean.shape))

        keys = jax.random.split(key, 4)
        shape, scale = problem.sigma_prior
        sigma = (
            (scale / jax.random.gamma(keys[0], shape)) ** (1 / self.link.prior_power) if self.fixed else 1.0
        )
        white, delta = normal(keys[1], problem.beta_prior), normal(keys[2], problem.delta_prior)
        return self.report(problem, self.pack(problem, white, delta, sigma), keys[3])

    def cumulative(self, parameters: Parameters, quantile: Scalar, x: Array, outcome: int) -> Array:
        beta, delta, sigma = self._read(parameters)
        return self.link.cdf((self.cutpoints(delta)[:, None] - x @ beta) / sigma, quantile)

    def pointwise(self, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...], y: Array) -> Array:
        beta, delta, sigma = self._read(parameters)
        edges = jnp.pad(self.cutpoints(delta) / sigma, 1, constant_values=(-jnp.inf, jnp.inf))
        return self.link.log_bin_probability(
            x[0] @ beta / sigma, edges[y[:, 0]], edges[y[:, 0] + 1], quantile
        )

    def comparable(self, draws: np.ndarray, quantile: float) -> tuple[str, Any]:
        blocks = self.split(draws)
        if self.n_levels == 2:
            return "coefficient / error sd", blocks["beta"] / self.link.spread(np.array(quantile))
        first, last = self.fixed or (0.0, 1.0)
        if self.anchor != "first_last" and self.n_delta:
            last = blocks["cutpoint"][..., -1:]
        return "coefficient / span of the cut-points", blocks["beta"] / (last - first)

    def true_values(self, truth: Truth) -> dict[str, float]:
        # Fixed cut-points are taken at their word, so that a study can show what wrong ones cost.
        beta, cutpoints = truth.coefficients[0].astype(float), truth.cutpoints[0]
        if not self.fixed:
            beta = (beta - cutpoints[0] * (np.array(self.layout.columns[0]) == "Intercept")) / truth.scale
            cutpoints = (cutpoints - cutpoints[0]) / truth.scale
        with jax.enable_x64(True):
            delta = np.asarray(to_delta(jnp.asarray(cutpoints, float), self.anchor))
        values = np.concatenate(
            [beta, delta, [truth.scale] * bool(self.fixed), cutpoints[self.free_cutpoints]]
        )
        return dict(zip(self.names, values.tolist(), strict=False))

    def restated(self, truth: Truth) -> Truth:
        if not self.fixed:
            return truth
        edges, is_intercept = truth.cutpoints[0], np.array(self.layout.columns[0]) == "Intercept"
        stretch = np.diff(self.fixed) / (edges[1 if self.anchor == "first_second" else -1] - edges[0])
        shift = self.fixed[0] - stretch * edges[0]
        beta = stretch * truth.coefficients[0] + shift * is_intercept
        return truth._replace(coefficients=(beta,), cutpoints=(stretch * edges + shift,))
