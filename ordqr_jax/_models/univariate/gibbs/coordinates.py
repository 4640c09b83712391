"""Between the model's positions and the kernels', in which z is measured from `problem.shift`.

The shift keeps float32 precise when the fixed cut-points are far from 0.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ordqr_jax._models.base import Parameters
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax.kernels import Normal, ScaledNormal
from ordqr_jax.kernels._quantile import Position


def shared_fields(model: Univariate, problem: Problem) -> dict[str, Any]:
    """The fields that the posteriors of the quantile and the probit kernels both have."""
    mean, precision = problem.beta_prior
    normal = ScaledNormal if model.scaled_prior else Normal
    return {
        "x": problem.x,
        "y": problem.y,
        "beta_prior": normal(mean - problem.shift * problem.constant, precision),
        "delta_prior": problem.delta_prior,
        "fixed_cutpoints": jnp.array(model.fixed) - problem.shift if model.fixed else None,
    }


def to_kernel(model: Univariate, problem: Problem, position: Array) -> Position:
    """The kernel's position, from the model's."""
    white, delta, sigma = model.unpack(problem, position)
    return Position(white - problem.shift * problem.constant, delta, sigma)


def report(model: Univariate, problem: Problem, position: Position, key: PRNGKeyArray) -> Parameters:
    """The parameters at a kernel's position."""
    beta, delta, sigma = (jnp.asarray(part, float) for part in position)
    return model.report(
        problem, model.pack(problem, problem.shift * problem.constant + beta, delta, sigma), key
    )
