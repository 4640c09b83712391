"""The posterior density of a model with one outcome, in blocks: delta, beta, and sigma if it is free."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._models import chib
from ordqr_jax._models.base import Scalar
from ordqr_jax._models.univariate.gibbs import coordinates
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax.kernels._base import matmul
from ordqr_jax.kernels._quantile import BetaConditional, Position, move_beta


class Point(NamedTuple):
    """The posterior mean, and a Cholesky factor of delta's covariance given the other parameters."""

    position: Position
    delta_spread: Float[Array, "free free"]


class Steps(NamedTuple):
    """An error law's own parts of a reduced sweep. Each takes a key and a position."""

    # A Metropolis step's delta, its log density of arriving at the centre, and its log chance of moving.
    delta: Callable[[PRNGKeyArray, Position], tuple[Array, Scalar, Scalar]]
    # Draws the latent variables and sigma. Gives the position, beta's law, and the log density of the
    # centre's sigma.
    latent: Callable[[PRNGKeyArray, Position], tuple[Position, BetaConditional, Any]]


@dataclass(frozen=True)
class UnivariateOrdinate(chib.Ordinate[Univariate, Problem]):
    coefficients_in_block: ClassVar[int]

    @abstractmethod
    def steps(self, model: Univariate, problem: Problem, centre: Point) -> Steps:
        """The steps, for a centre in the dtype of the rows."""

    def centre(self, model: Univariate, problem: Problem, draws: np.ndarray, seed: int) -> chib.Centre:
        flat, k = draws.reshape(-1, draws.shape[-1]), model.n_columns
        position, log_joint = _at_mean(model, problem, flat.mean(axis=0))
        # The model's density is that of (beta / sigma, delta, log sigma).
        log_joint = float(log_joint) - (k + 1) * math.log(position.sigma)
        spread: Any = np.zeros((0, 0))
        if model.n_delta:
            blocks = model.split(flat - flat.mean(axis=0))
            others = np.hstack([blocks["beta"] @ np.asarray(problem.inverse_basis).T, blocks["sigma"]])
            residuals = blocks["delta"] - others @ np.linalg.lstsq(others, blocks["delta"], rcond=None)[0]
            if np.linalg.matrix_rank(residuals, tol=1e-9) < model.n_delta:
                return chib.Centre(None, [], math.nan)
            spread = np.linalg.cholesky(residuals.T @ residuals / len(flat))
        n_exact = math.ceil(k / self.coefficients_in_block) + bool(model.fixed)
        return chib.Centre(
            Point(position, spread), [True] * bool(model.n_delta) + [False] * n_exact, log_joint
        )

    def reduced_chain(
        self, model: Univariate, problem: Problem, point: Point, held: Array
    ) -> chib.ReducedChain:
        assert problem.x is not None
        dtype = problem.x.dtype
        point = jax.tree.map(lambda leaf: leaf.astype(dtype), point)
        steps, centre, zero = self.steps(model, problem, point), point.position, jnp.zeros((), dtype)
        blocks = chib.coefficient_blocks(model.n_columns, self.coefficients_in_block)
        n_before = int(model.n_delta > 0)

        def sweep(position: Position, key: PRNGKeyArray) -> tuple[Position, chib.Terms]:
            delta_key, latent_key, beta_key = jax.random.split(key, 3)
            arrivals, departure = [], zero
            if model.n_delta:
                # Once a block of beta is held too, nothing needs delta's terms.
                delta, arrival, departure = jax.lax.cond(
                    held[1], lambda *_: (centre.delta, zero, zero), steps.delta, delta_key, position
                )
                position = position._replace(delta=jnp.where(held[0], centre.delta, delta))
                arrivals.append(arrival)
            position, beta, sigma_density = steps.latent(latent_key, position)
            to_centre = matmul(centre.beta - position.beta, beta.factor) - beta.shift
            noise, densities = chib.coefficient_terms(
                beta_key, beta.factor, to_centre, blocks, held[n_before:]
            )
            moved = jnp.where(held[n_before:][blocks], centre.beta, move_beta(position, beta, noise).beta)
            terms = jnp.hstack([*arrivals, densities, *[sigma_density] * bool(model.fixed)])
            return position._replace(beta=moved), chib.Terms(terms, departure[None])

        return chib.ReducedChain(lambda key: centre, sweep)


@partial(jax.jit, static_argnums=0)
def _at_mean(model: Univariate, problem: Problem, mean: Array) -> tuple[Position, Scalar]:
    position = model.position(problem, mean)
    return coordinates.to_kernel(model, problem, position), model.log_density(problem, position)
