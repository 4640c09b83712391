"""The kernels' view of a problem. Each latent scale starts at its first cut-point, to spare float32."""

from jaxtyping import Array, Float

from ordqr_jax._models.multivariate.model import Multivariate, Problem
from ordqr_jax._models.multivariate.prior import Values
from ordqr_jax._numerics.arrays import namespace
from ordqr_jax.kernels import Normal, ScaledNormal
from ordqr_jax.kernels._multivariate import MultivariatePosterior, Position

NEWTON_STEPS = 2


def posterior(model: Multivariate, problem: Problem) -> MultivariatePosterior:
    assert problem.x is not None and problem.y is not None
    (mean, precision), normal = problem.priors.beta, ScaledNormal if model.scaled_prior else Normal
    beta_prior = normal(mean - problem.origin, precision)
    return MultivariatePosterior(
        x=problem.x, y=problem.y, beta_prior=beta_prior, delta_prior=problem.priors.delta
    )


def fixed_cutpoints(model: Multivariate, problem: Problem) -> Float[Array, "outcomes 2"] | None:
    return namespace(problem.shift).array(model.fixed) - problem.shift[:, None] if model.fixed else None


def position(model: Multivariate, problem: Problem, values: Values) -> Position:
    return Position(values.white - problem.origin, values.delta, values.covariance(model.structure))
