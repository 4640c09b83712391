"""The multivariate ordered probit in correlation form (Jeliazkov, Graves and Kutzbach 2008, Algorithm 5).

The level of outcome `k` in row `i` is the bin that holds `z[i, k] = x[k][i] @ beta[k] + error[i, k]`. A row's
errors are normal, with unit variances and correlations `rho`. Each outcome's first cut-point is 0, and
`delta` holds the log gaps after it. A sweep draws

    for each outcome k, given the other outcomes' z:
        delta[k]            by a tailored Metropolis step, with z[:, k] integrated out
        z[:, k]             from the truncated normal; not truncated where the outcome is missing
    beta | z, rho           as in a seemingly unrelated regression
    rho | z, beta           by accept-reject Metropolis-Hastings, from a Student-t at the mode
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ordqr_jax.kernels import _correlation_step, accept_reject
from ordqr_jax.kernels._base import Kernel, Normal
from ordqr_jax.kernels._correlation import Form, Structure
from ordqr_jax.kernels._multivariate import Info, MultivariatePosterior, Position, State, Sweep, widen

__all__ = ["Info", "MultivariatePosterior", "Position", "Posterior", "State", "kernel"]

Posterior = MultivariatePosterior


def kernel(
    posterior: MultivariatePosterior,
    n_levels: Sequence[int],
    rho_prior: Normal,
    *,
    correlation: Form = "unstructured",
    zeros: Sequence[tuple[int, int]] = (),
    delta_start: Array | None = None,
    newton_steps: int = 3,
) -> Kernel:
    """The kernel for `posterior`. Its `init` needs a key, and a correlation matrix of the chosen form.

    Args:
        posterior: The data, and the priors on beta and `delta`.
        n_levels: Each outcome's number of levels.
        rho_prior: A normal, truncated to positive definite matrices. It covers the pairs (0, 1), (0, 2), ...,
            (1, 2), ... that are not in `zeros`; or the one "exchangeable" value; or the "toeplitz" lags.
        correlation: "unstructured", "exchangeable" or "toeplitz".
        zeros: Pairs of outcomes, counted from 0, whose correlation is 0.
        delta_start: A fixed guess at the posterior mean of `delta`, from which its proposals are sought. By
            default they start from the levels' frequencies. `step(key, state, delta_start)` replaces it.
        newton_steps: How many steps that search takes.

    >>> import jax
    >>> from ordqr_jax.kernels import Normal
    >>> x, y = (jnp.ones((4, 1)),) * 2, jnp.array([[0, 1], [1, 0], [2, 1], [1, -1]])
    >>> two, one = Normal(jnp.zeros(2), jnp.eye(2)), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, two, one), n_levels=(3, 2), rho_prior=one)
    >>> start = Position(beta=jnp.zeros(2), delta=jnp.zeros(1), covariance=jnp.eye(2))
    >>> state = jax.eval_shape(sampler.init, start, jax.random.key(0))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
    >>> state.position.covariance.shape
    (2, 2)
    """
    sweep = Sweep(posterior, n_levels, "first", None, newton_steps)
    structure = Structure(len(n_levels), correlation, tuple((int(i), int(j)) for i, j in zeros))
    rho_prior, size = widen(rho_prior), len(structure.pairs)
    if (rho_prior.mean.shape, rho_prior.precision.shape) != ((size,), (size, size)):
        raise ValueError(f"rho_prior has the wrong shape. Give one for {size} correlations.")

    def move_correlations(key: Array, state: State) -> tuple[Array, Array]:
        matrix = widen(state.position.covariance)
        if not size:
            return matrix, jnp.array(True)
        target = _correlation_step.Target(structure, rho_prior, len(posterior.y), sweep.scatter(state))
        step = _correlation_step.kernel(target, _correlation_step.tailor(target)).step
        moved, info = step(key, accept_reject.State(structure.average(matrix)))
        return structure.matrix(moved.position), info.is_accepted

    return sweep.kernel(move_correlations, delta_start)
