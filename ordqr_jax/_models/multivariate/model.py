"""Several ordered outcomes with correlated normal errors.

Alone, each outcome is a univariate probit: its *margin*. The position is the margins' positions in turn, and
then the inverse tanh of the partial correlations. Work is done for all the outcomes at once, so that a
program does not grow with them. Coordinates and priors also take NumPy arrays, with any leading axes.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ordqr_jax._likelihood.links.normal import StandardNormal
from ordqr_jax._models.base import Data, Layout, Model, Parameters, Position, Scalar, SimulationError, Truth
from ordqr_jax._models.multivariate import rows
from ordqr_jax._models.multivariate.prior import (
    Priors,
    Values,
    build_priors,
    log_errors_prior,
    sample_prior,
)
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate import model as univariate
from ordqr_jax._numerics.arrays import apply, block_diagonal, join, map_leaves, namespace
from ordqr_jax._numerics.cutpoints import Anchor
from ordqr_jax._numerics.laws import normal_exponent
from ordqr_jax.distributions import _ghk
from ordqr_jax.kernels._correlation import Structure
from ordqr_jax.kernels._padding import Padding, padded_cutpoints

_MARGIN_BLOCKS = ("beta", "delta", "sigma", "cutpoint")


class Problem(NamedTuple):
    tiles: rows.Tiles
    lattice: Float[Array, "outcomes-1 points"]
    # Whitened rows in the data's order, for Gibbs samplers; otherwise None.
    x: tuple[Float[Array, "rows _columns"], ...] | None
    y: Int[Array, "rows outcomes"] | None
    # As in the margins' problems, for all the outcomes in turn.
    basis: Float[Array, "columns columns"]
    inverse_basis: Float[Array, "columns columns"]
    shift: Float[Array, " outcomes"]
    # The whitened coefficients at which each predictor equals its outcome's shift.
    origin: Float[Array, " columns"]
    start: Position
    priors: Priors


@dataclass(frozen=True)
class Multivariate(Model[Problem]):
    weighs_prior: ClassVar[bool] = True

    structure: Structure
    n_points: int
    anchor: Anchor = "first"
    fixed: tuple[float, float] | None = None
    # Whether the prior sd of each outcome's coefficients is a multiple of that outcome's sigma.
    scaled_prior: bool = False

    @cached_property
    def margins(self) -> tuple[univariate.Univariate, ...]:
        each = zip(self.layout.outcomes, self.layout.columns, self.layout.n_levels, strict=True)
        return tuple(
            univariate.Univariate(
                Layout((name,), (columns,), (levels,)), StandardNormal(), self.anchor, self.fixed
            )
            for name, columns, levels in each
        )

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        outcomes, pairs = self.layout.outcomes, self.structure.pairs
        beta, delta, sigma, cutpoint = (
            tuple(f"{m.layout.outcomes[0]}|{name}" for m in self.margins for name in m.blocks[block])
            for block in _MARGIN_BLOCKS
        )
        rho = {
            "unstructured": tuple(f"rho[{outcomes[i]},{outcomes[j]}]" for i, j in pairs),
            "exchangeable": ("rho",),
            "toeplitz": tuple(f"rho[lag{j}]" for _, j in pairs),
        }[self.structure.form]
        return {"beta": beta, "delta": delta, "sigma": sigma, "rho": rho, "cutpoint": cutpoint}

    @cached_property
    def _owner(self) -> np.ndarray:
        """The outcome of each coefficient."""
        return np.repeat(np.arange(len(self.margins)), [margin.n_columns for margin in self.margins])

    @cached_property
    def _deltas(self) -> Padding:
        return Padding([margin.n_delta for margin in self.margins])

    @cached_property
    def _parts(self) -> np.ndarray:
        """What each entry of the position is: 0 a coefficient, 1 delta, 2 log sigma, 3 a correlation."""
        own = (np.repeat([0, 1, 2], [m.n_columns, m.n_delta, bool(self.fixed)]) for m in self.margins)
        return np.concatenate([*own, np.full(len(self.structure.pairs), 3)])

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        margins: Any = []
        for margin, x, y in zip(self.margins, data.x, np.moveaxis(data.y, 2, 0), strict=True):
            observed = Data(x=(x,), y=np.maximum(y, 0)[..., None], weights=data.weights * (y >= 0))
            margins.append(
                margin.problem(observed, quantiles, Prior(defaults=prior.defaults), dtype, latent=True)
            )
        white = tuple(margin.x for margin in margins)
        basis = block_diagonal([margin.basis for margin in margins])
        starts = (margin.start(own) for margin, own in zip(self.margins, margins, strict=True))
        n_points = rows.points_for(self.n_points, data.weights)
        uncorrelated: Any = np.zeros(len(self.structure.pairs))
        leaves: Any = {
            "tiles": rows.arrange(white, data.y, data.weights, dtype),
            "lattice": _ghk.lattice(n_points, len(margins) - 1)[None].astype(dtype),
            "x": white if latent else None,
            "y": data.y.astype(np.int32) if latent else None,
            "basis": basis,
            "inverse_basis": block_diagonal([margin.inverse_basis for margin in margins]),
            "shift": join(*(margin.shift[:, None] for margin in margins)),
            "origin": join(*(margin.shift[:, None] * margin.constant for margin in margins)),
            "start": join(*starts, self.structure.unconstrain(uncorrelated)),
            "priors": build_priors(
                prior, margins, basis, self.structure, free_variances=self.fixed is not None
            ),
        }
        return Problem(**leaves)

    # Coordinates.

    def unpack(self, problem: Problem, position: Position) -> tuple[Values, Scalar]:
        """The values that the priors are on, and the log Jacobian of the map to the correlations."""
        xp = namespace(position)
        white, delta, log_sigma, free = (position[..., np.flatnonzero(self._parts == i)] for i in range(4))
        rho, log_jacobian = self.structure.constrain(free)
        if not self.fixed:
            return Values(white, delta, xp.ones(len(self.margins)), rho), log_jacobian
        sigma = xp.exp(log_sigma)
        return Values(problem.origin + sigma[..., self._owner] * white, delta, sigma, rho), log_jacobian

    def _standard(self, problem: Problem, values: Values) -> Array:
        """The whitened coefficients as the position has them."""
        return (
            (values.white - problem.origin) / values.sigma[..., self._owner] if self.fixed else values.white
        )

    def _cutpoints(self, delta: Array) -> Float[Array, "*points outcomes cutpoints"]:
        return padded_cutpoints(self._deltas.pad(delta), self._deltas.used, self.anchor, self.fixed)

    def parameters_of(self, problem: Problem, values: Values) -> Parameters:
        first = self.margins[0].free_cutpoints.start
        cutpoints = self._deltas.unpad(self._cutpoints(values.delta)[..., first:])
        sigma = [values.sigma] * bool(self.fixed)
        return join(apply(problem.basis, values.white), values.delta, *sigma, values.rho, cutpoints)

    def _read(self, parameters: Parameters) -> Values:
        """The values, but with the coefficients in the data's own units."""
        blocks = self.split(parameters)
        sigma: Any = blocks["sigma"] if self.fixed else np.ones(len(self.margins), parameters.dtype)
        return Values(blocks["beta"], blocks["delta"], sigma, blocks["rho"])

    def values_of(self, problem: Problem, parameters: Parameters) -> Values:
        """The inverse of `parameters_of`."""
        values = self._read(parameters)
        return values._replace(white=apply(problem.inverse_basis, values.white))

    def _margin_parameters(self, parameters: Any, outcome: int) -> Any:
        """One outcome's parameters, in its margin's order."""
        margin = self.margins[outcome]
        places = [self.names.index(f"{margin.layout.outcomes[0]}|{name}") for name in margin.names]
        return parameters[..., np.array(places)]

    def _point(self, beta: Array, cutpoints: Array, values: Values) -> rows.Point:
        is_own = self._owner == np.arange(len(self.margins))[:, None]
        return rows.Point(beta * is_own, cutpoints / values.sigma[:, None], self.structure.matrix(values.rho))

    def point(self, problem: Problem, values: Values) -> rows.Point:
        cutpoints = self._cutpoints(values.delta) - problem.shift[:, None]
        return self._point(self._standard(problem, values), cutpoints, values)

    def _raw_point(self, parameters: Parameters) -> rows.Point:
        """As `point`, for rows in the data's own units."""
        values = self._read(parameters)
        return self._point(values.white / values.sigma[self._owner], self._cutpoints(values.delta), values)

    def start(self, problem: Problem) -> Position:
        return problem.start

    def report(self, problem: Problem, position: Position, key: PRNGKeyArray | None = None) -> Parameters:
        return self.parameters_of(problem, self.unpack(problem, position)[0])

    def position(self, problem: Problem, parameters: Parameters) -> Position:
        values = self.values_of(problem, parameters)
        log_sigma = [namespace(parameters).log(values.sigma)] if self.fixed else []
        by_part = join(
            self._standard(problem, values), values.delta, *log_sigma, self.structure.unconstrain(values.rho)
        )
        return by_part[..., np.argsort(np.argsort(self._parts, kind="stable"))]

    # The posterior.

    def _log_priors(
        self, problem: Problem, values: Values, log_jacobian: Scalar
    ) -> tuple[Scalar, Scalar, Scalar]:
        """Of the position's coefficients, of delta, and of the rest, without their constants."""
        priors, white = problem.priors, values.white
        sigma = values.sigma[..., self._owner]
        if self.scaled_prior:
            white = priors.beta.mean + (white - priors.beta.mean) / sigma
        of_beta = normal_exponent(white, priors.beta)
        if self.fixed and not self.scaled_prior:
            of_beta = of_beta + namespace(sigma).log(sigma).sum(axis=-1)
        of_errors = log_errors_prior(priors.errors, self.structure, values) + log_jacobian
        return of_beta, normal_exponent(values.delta, priors.delta), of_errors

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        return sum(self._log_priors(problem, *self.unpack(problem, position))) + problem.priors.log_constant

    def log_prior_of_values(self, problem: Problem, values: Values) -> float:
        """On the host: the density of whitened coefficients, delta, and rho or the covariance's entries."""
        total = sum(self._log_priors(problem, values, np.zeros(()))) + problem.priors.log_constant  # type: ignore[arg-type]
        if not self.fixed:
            return float(total)
        log_sigma, size = np.log(values.sigma), len(self.margins)
        return float(total - log_sigma[self._owner].sum() - (size + 1) * log_sigma.sum() - size * math.log(2))

    def default_log_prior(self, problem: Problem, position: Position) -> Scalar:
        parts = self._log_priors(problem, *self.unpack(problem, position))
        return sum(problem.priors.is_default[..., i] * part for i, part in enumerate(parts))  # type: ignore[return-value]

    def unscaled_log_prior(self, problem: Problem, position: Position) -> Scalar | None:
        if not self.fixed or self.scaled_prior:
            return None
        # The coefficients' prior as it is, less what it would be if every sigma stayed at its mean.
        mean = position.reshape(-1, position.shape[-1]).mean(axis=0)
        held = namespace(position).where(self._parts == 2, mean, position)
        moving, still = (self._log_priors(problem, *self.unpack(problem, at))[0] for at in (position, held))
        return moving - still

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        point = self.point(problem, self.unpack(problem, position)[0])
        return rows.log_likelihood(problem.tiles, problem.lattice, point)

    def log_likelihoods(self, problem: Problem, positions: Array) -> Array:
        points = jax.vmap(lambda at: self.point(problem, self.unpack(problem, at)[0]))(positions)
        return jax.lax.map(lambda point: rows.log_likelihood(problem.tiles, problem.lattice, point), points)

    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        values, mean = sample_prior(key, problem.priors, self.structure), problem.priors.beta.mean
        if self.scaled_prior:
            values = values._replace(white=mean + (values.white - mean) * values.sigma[self._owner])
        return self.parameters_of(problem, values)

    def simulation_error(self, problem: Problem, draws: np.ndarray, seed: int) -> SimulationError:
        flat = np.asarray(draws).reshape(-1, draws.shape[-1])
        chosen = flat[np.linspace(0, len(flat) - 1, 2 * rows.REPLICATES).astype(int)]
        problem = map_leaves(np.asarray, problem)
        points = [self.point(problem, self.values_of(problem, parameters)) for parameters in chosen]
        error = rows.simulation_error(problem.tiles, problem.lattice, points, seed)
        return error._replace(se=float(np.hypot(error.se, problem.priors.log_constant_se)))

    # Rows in the data's own units.

    def for_repeated_rows(self, cases: np.ndarray) -> Self:
        return replace(self, n_points=rows.points_for(self.n_points, cases[None]))

    def cumulative(self, parameters: Parameters, quantile: Scalar, x: Array, outcome: int) -> Array:
        return self.margins[outcome].cumulative(self._margin_parameters(parameters, outcome), quantile, x, 0)

    def pointwise(self, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...], y: Array) -> Array:
        # More points than a fit's, since no sum over rows is there to cancel the errors.
        n_points, y = 2 * self.n_points, jnp.asarray(y)[None]
        stack = rows.arrange(tuple(block[None] for block in x), y, jnp.ones(y.shape[:2]), float)
        lattice = jnp.asarray(_ghk.lattice(n_points, len(x) - 1))
        tiles = jax.tree.map(lambda leaf: leaf[0], stack)
        return rows.log_probabilities(tiles, lattice, self._raw_point(parameters)).ravel()[: y.shape[1]]

    def simulate(
        self, key: PRNGKeyArray, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...]
    ) -> Array:
        betas, cutpoints, correlation = self._raw_point(parameters)
        errors = jnp.linalg.cholesky(correlation) @ jax.random.normal(key, (len(x), len(x[0])))
        latent = betas @ rows.side_by_side(x).T + errors
        return (latent[:, None] > cutpoints[..., None]).sum(axis=1).T

    def comparable(self, draws: np.ndarray, quantile: float) -> tuple[str, Any]:
        labels, values = zip(
            *(
                margin.comparable(self._margin_parameters(draws, k), quantile)
                for k, margin in enumerate(self.margins)
            ),
            strict=True,
        )
        return ", or ".join(dict.fromkeys(labels)), np.concatenate(values, axis=-1)

    def true_values(self, truth: Truth) -> dict[str, float]:
        values: dict[str, float] = {}
        for k, (outcome, margin) in enumerate(zip(self.layout.outcomes, self.margins, strict=True)):
            own = truth._replace(coefficients=truth.coefficients[k:], cutpoints=truth.cutpoints[k:])
            values |= {f"{outcome}|{name}": value for name, value in margin.true_values(own).items()}
        for name, places in zip(self.blocks["rho"], self.structure.basis, strict=True):
            # A restriction that the truth breaks leaves its parameter without a true value.
            if np.ptp(entries := np.asarray(truth.correlation)[places > 0]) < 1e-9:
                values[name] = float(entries[0])
        return values

    def restated(self, truth: Truth) -> Truth:
        parts = [
            margin.restated(truth._replace(coefficients=(beta,), cutpoints=(edges,)))
            for margin, beta, edges in zip(self.margins, truth.coefficients, truth.cutpoints, strict=True)
        ]
        coefficients, cutpoints = zip(
            *((part.coefficients[0], part.cutpoints[0]) for part in parts), strict=True
        )
        return truth._replace(coefficients=coefficients, cutpoints=cutpoints)
