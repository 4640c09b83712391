"""One ordered outcome with any error law: the quantile, probit, logit, Student-t and cloglog models.

The position is (u, delta, extras) or, with two cut-points fixed, (u, delta, log sigma, extras). The whitened
coefficients are `origin + sigma * u`: the likelihood is concave in u, and so nearer to normal than in the
coefficients. With a scale equation or a shape, all three are measured in the `frame` of extras.py.
Positions and parameters may have leading axes, and be NumPy's arrays or JAX's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ordqr_jax._errors import InputError
from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._likelihood.ordinal import Likelihood, Point
from ordqr_jax._likelihood.rows import Rows
from ordqr_jax._models.base import Data, Model, Truth
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.extras import Extras, frame, prepare_extras
from ordqr_jax._models.univariate.prior import main_priors
from ordqr_jax._models.whitening import whiten
from ordqr_jax._numerics.arrays import apply, join, namespace, running_total
from ordqr_jax._numerics.cutpoints import Anchor, n_delta, to_cutpoints, to_delta
from ordqr_jax._numerics.laws import (
    InverseGamma,
    Normal,
    log_inverse_gamma_density,
    normal_constant,
    normal_exponent,
)

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int, PRNGKeyArray

    from ordqr_jax._models.base import Parameters, Position, Scalar

_NO_EXTRAS: Any = np.zeros(0)


class Problem(NamedTuple):
    rows: Rows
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
    # On the whitened coefficients, in units of sigma and the frame if the model has a `scaled_prior`.
    beta_prior: Normal
    delta_prior: Normal
    sigma_prior: InverseGamma
    extras: Extras
    # Of all the normal priors together.
    log_prior_constant: Scalar
    # 1 for each of the priors on beta, delta and sigma that is a default.
    is_default: Float[Array, " 3"]
    # The rows' distinct nominal columns, at which no two cut-points may cross.
    corners: Float[Array, "corners nominal_columns"] | None = None
    # A penalised model's `Shrinkage`. Its `beta_prior` is diagonal, and only the intercept's entry is used.
    shrinkage: Any = None


@dataclass(frozen=True)
class Univariate(Model):
    on_host: ClassVar[bool] = True

    link: Link
    anchor: Anchor = "first"
    fixed: tuple[float, float] | None = None
    scaled_prior: bool = False

    def __post_init__(self) -> None:
        if self.fixed is not None and self.n_levels < 3:
            raise InputError("Two levels have one cut-point, so two cannot be fixed. Remove fixed_cutpoints.")
        if self.fixed is not None and self.layout.nominal_columns:
            raise InputError(
                "Nominal terms move the cut-points, so none can be fixed. Remove fixed_cutpoints."
            )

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
    def n_shapes(self) -> int:
        return len(self.link.shape_names)

    @property
    def is_framed(self) -> bool:
        """Whether a scale equation or a shape changes the error's width."""
        return bool(self.layout.scale_columns or self.link.shape_names)

    @property
    def free_cutpoints(self) -> slice:
        first = 2 if self.anchor == "first_second" else 1
        return slice(first, first + self.n_delta)

    @cached_property
    def likelihood(self) -> Likelihood:
        sizes = len(self.layout.scale_columns), len(self.layout.nominal_columns)
        return Likelihood(self.link, self.n_columns, self.n_levels, *sizes)

    @cached_property
    def extra_blocks(self) -> dict[str, tuple[str, ...]]:
        cutpoints, layout = range(1, self.n_levels), self.layout
        blocks = {
            "scale": tuple(f"scale[{column}]" for column in layout.scale_columns),
            "nominal": tuple(
                f"nominal[{j}:{column}]" for column in layout.nominal_columns for j in cutpoints
            ),
            **{name: (name,) for name in self.link.shape_names},
        }
        return {block: names for block, names in blocks.items() if names}

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        return {
            "beta": self.layout.columns[0],
            "delta": tuple(f"delta[{j + 1}]" for j in range(self.n_delta)),
            "sigma": ("sigma",) if self.fixed else (),
            "cutpoint": tuple(f"cutpoint[{j}]" for j in range(1, self.n_levels)[self.free_cutpoints]),
            **self.extra_blocks,
        }

    @property
    def undefined(self) -> dict[str, str]:
        found = {}
        if self.layout.nominal_columns:
            reason = "as their prior is cut off wherever two cut-points would cross"
            found["evidence"] = (
                f"With nominal terms there is no marginal likelihood, {reason}. Use DIC or LOO."
            )
            found["prior"] = (
                f"With nominal terms there are no prior draws, {reason}. Leave them out for that."
            )
        if self.layout.sandwich:
            for key, name in [("evidence", "marginal likelihood"), ("dic", "DIC"), ("loo", "LOO")]:
                found[key] = (
                    f"With a survey design or robust intervals there is no {name}, as the draws are "
                    "stretched, and so are no likelihood's posterior. Compare coefficients and effects."
                )
        return found

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        white, y = whiten(data.x[0][..., : self.n_columns], data.weights), data.y[..., 0]
        shift = white.has_constant * (self.fixed[0] if self.fixed else 0.0)
        spread, power = self.link.spread(quantiles), self.link.prior_power
        beta_prior, delta_prior, sigma_prior = main_priors(
            prior, white, shift, spread, self.n_levels, self.anchor, self.fixed, power
        )
        more, extras = prepare_extras(self.likelihood, data.x[0], white.x, data.weights, prior, spread)
        x: np.ndarray = np.concatenate([white.x, *more], axis=-1, dtype=dtype)
        stated = prior.beta_cov, prior.delta_cov, prior.sigma_shape or prior.sigma_scale
        leaves: Any = {
            "rows": self.likelihood.arrange(x, y, data.weights, dtype),
            "x": x if latent else None,
            "y": y.astype(np.int32) if latent else None,
            "quantile": quantiles,
            "basis": white.basis,
            "inverse_basis": white.inverse_basis,
            "constant": white.constant,
            "shift": shift,
            "counts": np.stack([(data.weights * (y == j)).sum(axis=1) for j in range(self.n_levels)], axis=1),
            "beta_prior": beta_prior,
            "delta_prior": delta_prior,
            "sigma_prior": sigma_prior,
            "extras": extras,
            "log_prior_constant": sum(map(normal_constant, (beta_prior, delta_prior, extras.prior))),
            "is_default": np.array([[value is None for value in stated]], float),
            "corners": _corners(more[-1]) if self.layout.nominal_columns else None,
        }
        return Problem(**leaves)

    # Coordinates.

    def cutpoints(self, delta: Array) -> Float[Array, "*points cutpoints"]:
        return to_cutpoints(delta, self.anchor, self.fixed)

    def _origin(self, problem: Problem) -> Array:
        return problem.shift[..., None] * problem.constant

    def pack(
        self, problem: Problem, white: Array, delta: Array, sigma: Any = 1.0, extras: Array = _NO_EXTRAS
    ) -> Position:
        """The position, from whitened coefficients, delta, the scale and the extras' own coordinates."""
        xp = namespace(white, sigma)
        sigma = xp.asarray(sigma)[..., None]
        u, log_sigma = (
            ((white - self._origin(problem)) / sigma, xp.log(sigma)) if self.fixed else (white, None)
        )
        if frame := self._frame(problem, extras):
            log_width, middle = frame
            u = u * xp.exp(-log_width) + middle
            delta, log_sigma = (delta, log_sigma + log_width) if self.fixed else (delta - log_width, None)
        return join(u, delta, *[log_sigma] * bool(self.fixed), extras)

    def _frame(self, problem: Problem, extras: Array) -> tuple[Array, Array] | None:
        if not self.is_framed:
            return None
        point = self._with_extras(_NO_EXTRAS, _NO_EXTRAS, extras)
        log_width, middle = frame(self.link, problem.extras, point, problem.quantile, problem.constant)
        return log_width[..., None], middle

    def _plain(self, problem: Problem, position: Position) -> tuple[Array, Array, Any, Any]:
        """u, delta and log sigma out of their frame, and the log Jacobian of that."""
        k, end = self.n_columns, self.n_columns + self.n_delta
        u, delta, log_sigma = (
            position[..., :k],
            position[..., k:end],
            position[..., end] if self.fixed else 0.0,
        )
        if not (frame := self._frame(problem, self._extras(position))):
            return u, delta, log_sigma, 0.0
        log_width, middle = frame
        delta, log_sigma = (delta, log_sigma - log_width[..., 0]) if self.fixed else (delta + log_width, 0.0)
        return (u - middle) * namespace(u).exp(log_width), delta, log_sigma, k * log_width[..., 0]

    def _whitened(self, problem: Problem, u: Array, log_sigma: Any) -> tuple[Array, Scalar]:
        if not self.fixed:
            return u, namespace(u).ones(())
        sigma = namespace(u).exp(log_sigma)
        return self._origin(problem) + sigma[..., None] * u, sigma

    def unpack(self, problem: Problem, position: Position) -> tuple[Array, Array, Scalar]:
        """The inverse of `pack`, but for the extras."""
        u, delta, log_sigma, _ = self._plain(problem, position)
        white, sigma = self._whitened(problem, u, log_sigma)
        return white, delta, sigma

    def _extras(self, position: Position) -> Array:
        return position[..., self.n_columns + self.n_delta + bool(self.fixed) :]

    def _with_extras(self, beta: Array, cutpoints: Array, extras: Array) -> Point:
        scale = self.likelihood.n_scale
        shape = scale + self.likelihood.n_nominal * (self.n_levels - 1)
        return Point(beta, cutpoints, extras[..., :scale], extras[..., scale:shape], extras[..., shape:])

    def standardised(self, problem: Problem, position: Position) -> tuple[Array, Array]:
        """The whitened coefficients and the cut-points, in units of the error's scale."""
        u, delta, log_sigma, _ = self._plain(problem, position)
        cutpoints = self.cutpoints(delta)
        if self.fixed:
            cutpoints = (cutpoints - problem.shift[..., None]) / namespace(u).exp(log_sigma)[..., None]
        return u, cutpoints

    def point(self, problem: Problem, position: Position) -> Point:
        return self._with_extras(*self.standardised(problem, position), self._extras(position))

    def start(self, problem: Problem) -> Position:
        # No slopes, and cut-points that match the levels' frequencies.
        xp, cumulative = namespace(problem.counts), running_total(problem.counts + 0.5)
        shares = cumulative[..., :-1] / cumulative[..., -1:]
        edges = self.link.rough_inverse_cdf(shares, problem.quantile[..., None])
        first, sigma = 0.0, xp.ones(1)
        if self.fixed:
            second = edges[..., 1:2] if self.anchor == "first_second" else edges[..., -1:]
            first, sigma = self.fixed[0], (self.fixed[1] - self.fixed[0]) / (second - edges[..., :1])
        white = (first - sigma * edges[..., :1]) * problem.constant
        delta = to_delta(sigma * edges, self.anchor)
        return self.pack(problem, white, delta, sigma[..., 0], problem.extras.prior.mean)

    # The posterior.

    def _log_priors(self, problem: Problem, position: Position) -> tuple[Scalar, Scalar, Any, Any]:
        """Of u, of delta and of log sigma, without the normal priors' constants; and the frame's Jacobian."""
        u, delta, log_sigma, log_jacobian = self._plain(problem, position)
        white, sigma = self._whitened(problem, u, log_sigma)
        of_beta, of_delta = (
            normal_exponent(white, problem.beta_prior),
            normal_exponent(delta, problem.delta_prior),
        )
        if self.scaled_prior:
            # The Jacobian is the error's width to the power of the number of columns.
            width = sigma * namespace(u).exp(log_jacobian / self.n_columns)
            of_beta = of_beta / width**2 - log_jacobian
        elif self.fixed:
            of_beta = of_beta + self.n_columns * log_sigma
        if not self.fixed:
            return of_beta, of_delta, 0.0, log_jacobian
        power = self.link.prior_power
        of_sigma = log_inverse_gamma_density(power * log_sigma, problem.sigma_prior) + np.log(power)
        return of_beta, of_delta, of_sigma, log_jacobian

    def _extras_in_units(self, problem: Problem, position: Position, log_jacobian: Any) -> tuple[Array, Any]:
        """The extras in the units of their prior, and the log of the product of those units."""
        if not (self.is_framed and self.layout.nominal_columns):
            return self._extras(position), 0.0
        log_units = log_jacobian[..., None] / self.n_columns * problem.extras.in_widths
        return self._extras(position) * namespace(position).exp(-log_units), log_units.sum(axis=-1)

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        total = sum(parts := self._log_priors(problem, position)) + problem.log_prior_constant
        if self.extra_blocks:
            extras, log_units = self._extras_in_units(problem, position, parts[-1])
            total = total + normal_exponent(extras, problem.extras.prior) - log_units
        if problem.corners is None:
            return total
        xp, point = namespace(position), self.point(problem, position)
        slopes = xp.diff(point.nominal.reshape(*position.shape[:-1], -1, self.n_levels - 1))
        ordered = (problem.corners @ slopes).max(axis=-2) < xp.diff(point.cutpoints)
        return xp.where(ordered.all(axis=-1), total, -np.inf)

    def default_log_prior(self, problem: Problem, position: Position) -> Scalar:
        (*parts, log_jacobian), extras = self._log_priors(problem, position), problem.extras
        # A flat prior is flat in the frame, where the coefficients say nothing of the scale or the shape.
        parts[0] = parts[0] + log_jacobian
        total = sum(problem.is_default[..., i] * part for i, part in enumerate(parts))
        in_units = self._extras_in_units(problem, position, log_jacobian)[0]
        return total + normal_exponent(in_units * extras.is_default, extras.prior)

    def unscaled_log_prior(self, problem: Problem, position: Position) -> Scalar | None:
        if self.scaled_prior or not (self.fixed or self.is_framed):
            return None
        # The coefficients' prior as it is, less what it would be if the error's width stayed at its mean.
        sets_width = np.arange(position.shape[-1]) >= self.n_columns + self.n_delta
        held = namespace(position).where(sets_width, position.mean(axis=0), position)
        moving, still = (self._log_priors(problem, at) for at in (position, held))
        return moving[0] + moving[-1] - still[0] - still[-1]

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        return self.likelihood.total(problem.rows, problem.quantile, self.point(problem, position))

    def log_likelihoods(self, problem: Problem, positions: Array) -> Array:
        return self.likelihood.totals(problem.rows, problem.quantile, self.point(problem, positions))

    # Parameters.

    def report(self, problem: Problem, position: Position, key: PRNGKeyArray | None = None) -> Parameters:
        white, delta, sigma = self.unpack(problem, position)
        return join(
            apply(problem.basis, white),
            delta,
            *[sigma[..., None]] * bool(self.fixed),
            self.cutpoints(delta)[..., self.free_cutpoints],
            apply(problem.extras.basis, self._extras(position)),
        )

    def read(self, parameters: Parameters) -> tuple[Array, Array, Scalar]:
        """beta, delta and sigma."""
        blocks = self.split(parameters)
        sigma = blocks["sigma"][..., 0] if self.fixed else namespace(parameters).ones((), parameters.dtype)
        return blocks["beta"], blocks["delta"], sigma

    def _read_extras(self, parameters: Parameters) -> Array:
        start = self.n_columns + 2 * self.n_delta + bool(self.fixed)
        return parameters[..., start : start + sum(map(len, self.extra_blocks.values()))]

    def position(self, problem: Problem, parameters: Parameters) -> Position:
        beta, delta, sigma = self.read(parameters)
        extras = apply(problem.extras.inverse_basis, self._read_extras(parameters))
        return self.pack(problem, apply(problem.inverse_basis, beta), delta, sigma, extras)

    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        import jax
        import jax.numpy as jnp

        def noise(key: PRNGKeyArray, prior: Normal) -> Array:
            root = jnp.linalg.cholesky(prior.precision)
            return jnp.linalg.solve(root.T, jax.random.normal(key, prior.mean.shape))

        keys, (shape, scale), sigma = jax.random.split(key, 4), problem.sigma_prior, jnp.ones(())
        if self.fixed:
            sigma = (scale / jax.random.gamma(keys[0], shape)) ** (1 / self.link.prior_power)
        delta = problem.delta_prior.mean + noise(keys[2], problem.delta_prior)
        extras = noise(keys[3], problem.extras.prior) if self.extra_blocks else _NO_EXTRAS
        unit = sigma * jnp.exp(frame[0]) if (frame := self._frame(problem, extras)) else sigma
        white = problem.beta_prior.mean + noise(keys[1], problem.beta_prior) * unit**self.scaled_prior
        return self.report(problem, self.pack(problem, white, delta, sigma, extras), keys[3])

    # Rows in the data's own units.

    def raw_point(self, parameters: Parameters) -> Point:
        beta, delta, sigma = self.read(parameters)
        scaled = beta / sigma[..., None], self.cutpoints(delta) / sigma[..., None]
        return self._with_extras(*scaled, self._read_extras(parameters))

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

    # Simulation studies.

    def true_values(self, truth: Truth) -> dict[str, float]:
        # Fixed cut-points are taken at their word, so that a study can show what wrong ones cost.
        beta, cutpoints = truth.coefficients[0].astype(float), truth.cutpoints[0].astype(float)
        if not self.fixed:
            beta = (beta - cutpoints[0] * (np.array(self.layout.columns[0]) == "Intercept")) / truth.scale
            cutpoints = (cutpoints - cutpoints[0]) / truth.scale
        delta = to_delta(cutpoints, self.anchor)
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


def _corners(columns: Float[np.ndarray, "sets rows nominal_columns"]) -> np.ndarray:
    """Rows that include every corner of the rows' convex hull, where any linear function is greatest."""
    if columns.shape[-1] == 1:
        return np.stack([columns.min(axis=1), columns.max(axis=1)], axis=1)
    if len(columns) > 1:
        return columns
    distinct = np.unique(columns[0].round(12), axis=0)
    if len(distinct) > 64 and distinct.shape[1] <= 6:
        from scipy.spatial import ConvexHull

        distinct = distinct[ConvexHull(distinct, qhull_options="QJ").vertices]
    return distinct[None]
