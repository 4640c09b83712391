"""The multivariate probit's marginal likelihood by Jeliazkov, Graves and Kutzbach (2008), section 4.

The posterior density at the posterior mean is a product over blocks: the coefficients, the covariance, and
each outcome's delta. A block's factor is an average over a run that holds the earlier blocks at their means.
If it has a Metropolis step, that average is of the chance to arrive at the mean, and it is divided by the
chance to leave the mean, averaged over the next run (Chib and Jeliazkov 2001, 2005).
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from ordqr_jax._errors import InputError
from ordqr_jax._models.chib import log_ratio
from ordqr_jax._models.multivariate import rows
from ordqr_jax._models.multivariate.gibbs import NEWTON_STEPS, View
from ordqr_jax._models.multivariate.model import Multivariate, Problem
from ordqr_jax._models.multivariate.prior import log_prior
from ordqr_jax.kernels import _correlation_step, _tailored, _wishart, accept_reject
from ordqr_jax.kernels._base import Normal
from ordqr_jax.kernels._multivariate import Position, State, Sweep, widen

# Given the latent variables, beta is far tighter than its posterior, and the variance of its averaged
# density grows exponentially with its size. So it is taken this many coefficients at a time.
_BLOCK = 4
_CHAINS = 4
# A reduced run is a quarter as long as the main run, within these limits for each chain.
_SHORTEST, _LONGEST = 1000, 25_000
# An average that rests on fewer terms than this has an error that it cannot measure.
_LEAST_EFFECTIVE_TERMS = 100


class _Terms(NamedTuple):
    """One sweep's log terms for each block. A term means something in its own run alone."""

    arrivals: Float[Array, " blocks"]
    departures: Float[Array, " blocks"]


def log_marginal_likelihood(
    model: Multivariate, problem: Problem, draws: np.ndarray, seed: int
) -> tuple[float, float]:
    """The estimate, and a standard error that counts the ordinates, GHK and the prior's constant."""
    problem = jax.device_put(problem)
    centre, point, prior = _at_mean(model, problem, draws.mean(axis=(0, 1)))
    likelihoods = [
        rows.refined(problem.tiles, problem.lattice, [point], seed, i)[0] for i in range(rows.REPLICATES)
    ]
    estimate = float(np.mean(likelihoods) + prior)
    errors = [np.std(likelihoods, ddof=1) / np.sqrt(rows.REPLICATES), problem.priors.log_constant_se]

    length = int(np.clip(draws.shape[0] * draws.shape[1] // (4 * _CHAINS), _SHORTEST, _LONGEST))
    n_beta_blocks = math.ceil(centre.beta.size / _BLOCK)
    # Which blocks exist, and which of those have a Metropolis step.
    exists = [True] * n_beta_blocks + [bool(model.structure.pairs)] + [m.n_delta > 0 for m in model.margins]
    tested = (
        [False] * n_beta_blocks + [exists[n_beta_blocks] and not model.fixed] + exists[n_beta_blocks + 1 :]
    )
    for held in range(len(exists) + 1):
        arrives, departs = held < len(exists) and exists[held], held > 0 and tested[held - 1]
        if not (arrives or departs):
            continue
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed, impl="philox4x32"), held), _CHAINS)
        terms = jax.tree.map(np.asarray, _reduced_run(model, length, problem, centre, held, keys))
        above = [terms.arrivals[..., held]] if arrives else []
        below = [terms.departures[..., held - 1]] if departs else []
        for series in above + below:
            _require_enough_terms(series)
        ordinate, error = log_ratio(above, below)
        estimate -= ordinate
        errors.append(error)
    return estimate, math.hypot(*errors)


def _require_enough_terms(series: np.ndarray) -> None:
    values = np.exp(series - series.max())
    if not values.sum() ** 2 >= _LEAST_EFFECTIVE_TERMS * (values**2).sum():
        raise InputError(
            "Chib's method would rest on too few of these draws to know its own error, as happens with "
            'many or high correlations. Use the method "bridge", or raise sampler.draws.'
        )


@partial(jax.jit, static_argnums=0)
def _at_mean(model: Multivariate, problem: Problem, mean: Array) -> tuple[Position, rows.Point, Array]:
    position = model.position(problem, mean)
    values = model.unpack(problem, position)[0]
    centre = View.of(model, problem).position(model, values)
    return centre, model.point(problem, position), log_prior(problem.priors, model.structure, values)


@partial(jax.jit, static_argnums=(0, 1), compiler_options=rows.WHOLE_LOOPS)
def _reduced_run(
    model: Multivariate, length: int, problem: Problem, centre: Position, held: Array, keys: PRNGKeyArray
) -> _Terms:
    """Chains that keep the first `held` blocks at `centre`. All the runs share this one program."""
    view = View.of(model, problem)
    sweep = Sweep(view.posterior, model.layout.n_levels, model.anchor, view.fixed, centre.delta, NEWTON_STEPS)
    # From the last coefficient back: the Cholesky factor gives each one's law given those after it.
    beta_block = np.arange(centre.beta.size)[::-1] // _BLOCK
    n_beta_blocks = beta_block[0] + 1

    def step(state: State, key: PRNGKeyArray) -> tuple[State, _Terms]:
        outcomes_key, beta_key, covariance_key = jax.random.split(key, 3)
        move_deltas = [
            partial(_move_delta, sweep.cast(centre.delta[part]), held > n_beta_blocks + 1 + k)
            for k, part in enumerate(sweep.deltas)
        ]
        state, delta_terms = sweep.move_outcomes(outcomes_key, state, move_deltas)

        root, mean = sweep.beta_conditional(state)
        at_centre = root.T @ centre.beta
        densities = jnp.log(jnp.diag(root)) + norm.logpdf(at_centre - mean)
        drawn = mean + jax.random.normal(beta_key, mean.shape)
        state = sweep.with_beta(state, root, jnp.where(beta_block < held, at_centre, drawn))

        current = widen(state.position.covariance)
        moved, terms = _move_covariance(
            covariance_key, model, problem, sweep.scatter(state), current, centre.covariance
        )
        state = sweep.with_covariance(state, jnp.where(held > n_beta_blocks, current, moved))[0]
        arrivals, departures = jnp.array([terms, *delta_terms]).T
        by_block = jax.ops.segment_sum(densities, beta_block, int(n_beta_blocks))
        return state, _Terms(jnp.append(by_block, arrivals), jnp.append(jnp.zeros_like(by_block), departures))

    def chain(key: PRNGKeyArray) -> _Terms:
        start_key, steps_key = jax.random.split(key)
        terms = jax.lax.scan(
            step, sweep.init(centre, start_key), jax.random.split(steps_key, length + length // 5)
        )[1]
        return jax.tree.map(lambda leaf: leaf[-length:], terms)

    return jax.lax.map(chain, keys)


def _move_delta(
    centre: Array,
    is_held: Array,
    key: PRNGKeyArray,
    target: _tailored.Target,
    proposal: _tailored.Proposal,
    delta: Array,
) -> tuple[Array, tuple]:
    if not delta.size:
        return delta, (0.0, 0.0)
    arrival = _tailored.log_acceptance(target, proposal, delta, centre) + _tailored.log_proposal(
        proposal, centre
    )
    moved, info = _tailored.step(key, target, proposal, delta)
    return jnp.where(is_held, delta, moved), (arrival, jnp.log(info.acceptance_rate))


def _move_covariance(
    key: PRNGKeyArray, model: Multivariate, problem: Problem, scatter: Array, current: Array, centre: Array
) -> tuple[Array, tuple]:
    structure, prior, n_rows = model.structure, problem.priors.errors, jnp.size(problem.margins[0].y)  # type: ignore[arg-type]
    if not isinstance(prior, Normal):
        law = _wishart.updated(prior, n_rows, scatter)
        return _wishart.sample(key, law), (_wishart.log_density(centre, law), 0.0)
    if not structure.pairs:
        return current, (0.0, 0.0)
    target = _correlation_step.Target(structure, prior, n_rows, scatter)
    source = _correlation_step.tailor(target)
    rho, rho_centre = structure.average(current), structure.average(centre)
    step_key, departure_key = jax.random.split(key)
    arrival = _correlation_step.log_passage(target, source, rho, rho_centre)
    arrival += _tailored.log_proposal(source.proposal, rho_centre)
    departure = _correlation_step.log_passage(
        target, source, rho, _tailored.propose(departure_key, source.proposal)
    )
    moved = _correlation_step.kernel(target, source).step(step_key, accept_reject.State(rho))[0]
    return structure.matrix(moved.position), (arrival, departure)
