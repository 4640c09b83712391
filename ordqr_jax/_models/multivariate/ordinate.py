"""The multivariate probit's posterior density, by Jeliazkov, Graves and Kutzbach (2008), section 4.

Its blocks are the coefficients, a few at a time, then the covariance, and then each outcome's delta.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._models import chib
from ordqr_jax._models.multivariate import rows, view
from ordqr_jax._models.multivariate.model import Multivariate, Problem
from ordqr_jax._numerics.arrays import map_leaves
from ordqr_jax.kernels import Normal, _correlation_step, _covariance_step, _tailored, _wishart, accept_reject
from ordqr_jax.kernels._multivariate import Position, State, Sweep, widen

_COEFFICIENTS_IN_BLOCK = 4


@dataclass(frozen=True)
class MultivariateOrdinate(chib.Ordinate[Multivariate, Problem]):
    relative_length: ClassVar[float] = 0.25
    least_terms: ClassVar[int] = 100

    def metropolis_steps(self, model: Multivariate, problem: Problem) -> list[bool]:
        """Whether the covariance has one, and then whether each outcome's delta has."""
        is_exact = isinstance(problem.priors.errors, _wishart.InverseWishart) and not model.scaled_prior
        return [
            bool(model.structure.pairs) and not is_exact,
            *(margin.n_delta > 0 for margin in model.margins),
        ]

    def centre(self, model: Multivariate, problem: Problem, draws: np.ndarray, seed: int) -> chib.Centre:
        problem = map_leaves(np.asarray, problem)
        values = model.values_of(problem, draws.mean(axis=(0, 1)))
        points = [model.point(problem, values)]
        likelihoods = [
            rows.refined(problem.tiles, problem.lattice, points, seed, i)[0] for i in range(rows.REPLICATES)
        ]
        simulation_se = np.std(likelihoods, ddof=1) / math.sqrt(rows.REPLICATES)
        later = np.array(self.metropolis_steps(model, problem))[_present(model)].tolist()
        return chib.Centre(
            point=view.position(model, problem, values),
            is_metropolis=[False] * math.ceil(values.white.size / _COEFFICIENTS_IN_BLOCK) + later,
            log_joint=float(np.mean(likelihoods)) + model.log_prior_of_values(problem, values),
            log_joint_se=math.hypot(simulation_se, problem.priors.log_constant_se),
        )

    def reduced_chain(
        self, model: Multivariate, problem: Problem, point: Position, held: Array
    ) -> chib.ReducedChain:
        fixed = view.fixed_cutpoints(model, problem)
        given = Sweep(
            view.posterior(model, problem), model.layout.n_levels, model.anchor, fixed, view.NEWTON_STEPS
        )
        blocks, present = chib.coefficient_blocks(point.beta.size, _COEFFICIENTS_IN_BLOCK), _present(model)
        later_held = jnp.zeros(len(model.margins) + 1, bool).at[present].set(held[blocks[0] + 1 :])
        centres = given.deltas.pad(given.cast(point.delta))

        def move_delta(k: Array, key: PRNGKeyArray, *arguments: Any) -> tuple[Array, Array]:
            target, proposal, delta = arguments
            moved, info = _tailored.step(key, target, proposal, delta)
            terms = _tailored.log_arrival(target, proposal, delta, centres[k]), jnp.log(info.acceptance_rate)
            return jnp.where(later_held[1 + k], delta, moved), jnp.stack(terms)

        def sweep(state: State, key: PRNGKeyArray) -> tuple[State, chib.Terms]:
            outcomes_key, beta_key, covariance_key = jax.random.split(key, 3)
            state, of_deltas = given.move_outcomes(
                outcomes_key, state, point.delta, move_delta, jnp.zeros(2, given.dtype)
            )

            root, mean = given.beta_conditional(state)
            noise, of_beta = chib.coefficient_terms(beta_key, root, root.T @ point.beta - mean, blocks, held)
            state = given.with_beta(state, root, mean + noise)

            moved, of_covariance = _move_covariance(
                covariance_key, model, problem, given, state, point.covariance
            )
            state = given.with_covariance(state, jnp.where(later_held[0], state.position.covariance, moved))[
                0
            ]
            arrivals, departures = jnp.vstack([jnp.array(of_covariance), of_deltas])[present].T
            return state, chib.Terms(
                jnp.append(of_beta, arrivals), jnp.append(jnp.zeros_like(of_beta), departures)
            )

        return chib.ReducedChain(lambda key: given.init(point, key), sweep)


def _present(model: Multivariate) -> np.ndarray:
    """The places, among the covariance and each outcome's delta, of those that have a free parameter."""
    return np.flatnonzero([len(model.structure.pairs), *(margin.n_delta for margin in model.margins)])


def _move_covariance(
    key: PRNGKeyArray, model: Multivariate, problem: Problem, given: Sweep, state: State, centre: Array
) -> tuple[Array, tuple]:
    """The next covariance, the log density of a step to `centre`, and the log chance of moving."""
    structure, prior, current = model.structure, problem.priors.errors, widen(state.position.covariance)
    if not isinstance(prior, Normal):
        free = given.covariance_target(prior, state)
        law = _covariance_step.proposal(free)
        moved, _, departure = _covariance_step.step(key, free, law, current)
        arrival = _covariance_step.log_acceptance(free, law, current, centre) + _wishart.log_density(
            centre, law
        )
        return moved, (arrival, departure)
    if not structure.pairs:
        return current, (0.0, 0.0)
    target = _correlation_step.Target(structure, prior, given.y.shape[1], given.scatter(state))
    source = _correlation_step.tailor(target)
    rho, rho_centre = structure.average(current), structure.average(centre)
    step_key, departure_key = jax.random.split(key)
    arrival = _correlation_step.log_passage(target, source, rho, rho_centre)
    arrival += _tailored.log_proposal(source.proposal, rho_centre)
    departure = _correlation_step.log_passage(
        target, source, rho, _tailored.propose(departure_key, source.proposal)
    )
    stepped = _correlation_step.kernel(target, source).step(step_key, accept_reject.State(rho))[0]
    return structure.matrix(stepped.position), (arrival, departure)
