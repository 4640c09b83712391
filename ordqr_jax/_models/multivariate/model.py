"""Several ordered outcomes with correlated normal errors.

Alone, each outcome is a univariate probit: its *margin*. The position is the margins' positions in turn, and
then the inverse tanh of the partial correlations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._likelihood.links.normal import StandardNormal
from ordqr_jax._models.base import Data, Layout, Model, Parameters, Position, Scalar, SimulationError, Truth
from ordqr_jax._models.multivariate import rows
from ordqr_jax._models.multivariate.prior import Priors, Values, build_priors, log_prior, sample_prior
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate import model as univariate
from ordqr_jax.distributions import _ghk
from ordqr_jax.kernels._correlation import Structure
from ordqr_jax.kernels._cutpoints import Anchor

_MARGIN_BLOCKS = ("beta", "delta", "sigma", "cutpoint")


class Problem(NamedTuple):
    # Without their own layout of the rows, and with their default priors.
    margins: tuple[univariate.Problem, ...]
    tiles: rows.Tiles
    lattice: Float[Array, "outcomes-1 points"]
    priors: Priors


def _pieces(vector: Array, sizes: list[int]) -> list[Array]:
    return jnp.split(vector, np.cumsum(sizes)[:-1].tolist())


@dataclass(frozen=True)
class Multivariate(Model):
    structure: Structure
    n_points: int
    anchor: Anchor = "first"
    fixed: tuple[float, float] | None = None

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

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        margins = []
        for margin, x, y in zip(self.margins, data.x, np.moveaxis(data.y, 2, 0), strict=True):
            observed = Data((x,), np.maximum(y, 0)[..., None], data.weights * (y >= 0))
            margins.append(margin.problem(observed, quantiles, Prior(), dtype, latent=True))
        n_points = rows.points_for(self.n_points, data.weights)
        codes: Any = data.y.astype(np.int32)
        unused: Any = {"rows": None} | ({} if latent else {"x": None})
        leaves: Any = (
            tuple(margin._replace(y=codes[..., k], **unused) for k, margin in enumerate(margins)),
            rows.arrange(tuple(margin.x for margin in margins), data.y, data.weights, dtype),
            _ghk.lattice(n_points, len(margins) - 1)[None].astype(dtype),
            build_priors(prior, margins, self.structure, free_variances=self.fixed is not None),
        )
        return Problem(*leaves)

    def _each(self, problem: Problem, position: Position) -> tuple[list[tuple], Array]:
        """Each margin with its problem and its position, and the position of the correlations."""
        sizes = [m.n_columns + m.n_delta + bool(self.fixed) for m in self.margins]
        *own, free = _pieces(position, [*sizes, len(self.structure.pairs)])
        return list(zip(self.margins, problem.margins, own, strict=True)), free

    def unpack(self, problem: Problem, position: Position) -> tuple[Values, Scalar]:
        """The values that the priors are on, and the log Jacobian of the map to them."""
        each, free = self._each(problem, position)
        white, delta, sigma = zip(*(margin.unpack(own, at) for margin, own, at in each), strict=True)
        rho, log_jacobian = self.structure.constrain(free)
        values = Values(jnp.concatenate(white), jnp.concatenate(delta), jnp.stack(sigma), rho)
        if self.fixed:
            # To the coefficients and the entries of the covariance matrix.
            powers = np.array([margin.n_columns + len(each) + 1 for margin in self.margins])
            log_jacobian += powers @ jnp.log(values.sigma) + len(each) * np.log(2)
        return values, log_jacobian

    def _margin_positions(self, problem: Problem, values: Values) -> list[Position]:
        white = _pieces(values.white, [margin.n_columns for margin in self.margins])
        delta = _pieces(values.delta, [margin.n_delta for margin in self.margins])
        each = zip(self.margins, problem.margins, white, delta, values.sigma, strict=True)
        return [margin.pack(own, u, gaps, sigma) for margin, own, u, gaps, sigma in each]

    def parameters_of(self, problem: Problem, values: Values, key: PRNGKeyArray) -> Parameters:
        each = zip(self.margins, problem.margins, self._margin_positions(problem, values), strict=True)
        own = [margin.split(margin.report(part, position, key)) for margin, part, position in each]
        parts = {block: [blocks[block] for blocks in own] for block in _MARGIN_BLOCKS} | {"rho": [values.rho]}
        return jnp.concatenate([part for block in self.blocks for part in parts[block]])

    def _margin_parameters(self, parameters: Any, outcome: int) -> Any:
        """One outcome's parameters, in its margin's order."""
        margin = self.margins[outcome]
        return parameters[
            ..., np.array([self.names.index(f"{margin.layout.outcomes[0]}|{n}") for n in margin.names])
        ]

    def point(self, problem: Problem, position: Position) -> rows.Point:
        each, free = self._each(problem, position)
        betas, cutpoints = zip(*(margin._standardised(own, at) for margin, own, at in each), strict=True)
        return rows.Point(betas, cutpoints, self.structure.matrix(self.structure.constrain(free)[0]))

    def _raw_point(self, parameters: Parameters) -> rows.Point:
        """As `point`, for rows in the data's own units."""
        read = [margin._read(self._margin_parameters(parameters, k)) for k, margin in enumerate(self.margins)]
        return rows.Point(
            tuple(beta / sigma for beta, _, sigma in read),
            tuple(
                m.cutpoints(delta) / sigma for m, (_, delta, sigma) in zip(self.margins, read, strict=True)
            ),
            self.structure.matrix(self.split(parameters)["rho"]),
        )

    def start(self, problem: Problem) -> Position:
        own = [margin.start(part) for margin, part in zip(self.margins, problem.margins, strict=True)]
        return jnp.concatenate([*own, self.structure.unconstrain(jnp.zeros(len(self.structure.pairs)))])

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        values, log_jacobian = self.unpack(problem, position)
        return log_prior(problem.priors, self.structure, values) + log_jacobian

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        return rows.log_likelihood(problem.tiles, problem.lattice, self.point(problem, position))

    def log_likelihoods(self, problem: Problem, positions: Array) -> Array:
        points = jax.vmap(self.point, (None, 0))(problem, positions)
        return jax.lax.map(lambda point: rows.log_likelihood(problem.tiles, problem.lattice, point), points)

    def report(self, problem: Problem, position: Position, key: PRNGKeyArray) -> Parameters:
        return self.parameters_of(problem, self.unpack(problem, position)[0], key)

    def position(self, problem: Problem, parameters: Parameters) -> Position:
        own = [
            margin.position(problem.margins[k], self._margin_parameters(parameters, k))
            for k, margin in enumerate(self.margins)
        ]
        return jnp.concatenate([*own, self.structure.unconstrain(self.split(parameters)["rho"])])

    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        return self.parameters_of(problem, sample_prior(key, problem.priors, self.structure), key)

    def simulation_error(self, problem: Problem, draws: np.ndarray, seed: int) -> SimulationError:
        flat = draws.reshape(-1, draws.shape[-1])
        chosen = flat[np.linspace(0, len(flat) - 1, 2 * rows.REPLICATES).astype(int)]
        points = [_point_at(self, problem, parameters) for parameters in chosen]
        error = rows.simulation_error(problem.tiles, problem.lattice, points, seed)
        return error._replace(se=float(np.hypot(error.se, problem.priors.log_constant_se)))

    def for_repeated_rows(self, cases: np.ndarray) -> Model:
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
        each = zip(x, betas, errors, cutpoints, strict=True)
        return jnp.stack(
            [(block @ beta + error > cuts[:, None]).sum(0) for block, beta, error, cuts in each], 1
        )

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


@jax.jit(static_argnums=0)
def _point_at(model: Multivariate, problem: Problem, parameters: Parameters) -> rows.Point:
    return model.point(problem, model.position(problem, parameters))
