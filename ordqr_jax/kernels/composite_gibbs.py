"""The Gibbs sampler for ordinal composite quantile regression (Tian et al. 2024), kept from drifting.

The level of row `i` is the bin between free cut-points that holds `z[i]`, whose working density is

    exp(-sum_k rho_k(z[i] - x[i] @ beta - alpha[k])),    k = 1, ..., K

with the check loss `rho_k` at the quantile `tau_k = k / (K + 1)`. Everything, priors included, is in units of
the paper's sigma and measured from the mean of `alpha`, neither of which the data identify. The differences
between the `alpha` have a flat prior. With `r[i, k] = z[i] - x[i] @ beta - alpha[k]`, a sweep draws

    1 / sigma ~ Gamma(rows + parameters, sum(rho_k(r)))    with v integrated out; it multiplies the whole
                                                           state, if the priors accept
    lambda | beta, then the normal precisions that stand for the penalty (see `penalty`)
    v | r               ~ GIG(1/2, tau (1 - tau) r ** 2 / 2, 1 / (2 tau (1 - tau)))
    beta, alpha | z, v  by weighted regression; the new mean of alpha is taken from alpha and the cut-points
    cut-points and z    given beta, alpha and v, by one of the two steps that `kernel` describes
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ordqr_jax.distributions import _composite_laplace
from ordqr_jax.kernels import _relative
from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._free_cutpoints import CutpointPrior
from ordqr_jax.kernels._relative import BetaPrior, CutpointStep, Info

__all__ = ["CompositePosterior", "CutpointPrior", "Info", "Position", "Posterior", "State", "kernel"]


class CompositePosterior(NamedTuple):
    """The data and the priors. Any of the arrays may be traced or batched."""

    x: Float[Array, "rows columns"]  # without an intercept
    y: Int[Array, " rows"]  # from 0 to levels - 1
    beta_prior: BetaPrior  # `Normal`, `penalty.Lasso` or `penalty.LHalf`
    cutpoint_prior: CutpointPrior


Posterior = CompositePosterior


class Position(NamedTuple):
    """The parameters. The size of `alpha` sets K, and that of `cutpoints` the number of levels."""

    beta: Float[Array, " columns"]
    alpha: Float[Array, " quantiles"]
    cutpoints: Float[Array, " cutpoints"]


class State(NamedTuple):
    """The parameters and the latent responses."""

    position: Position
    z: Float[Array, " rows"]


def kernel(posterior: CompositePosterior, cutpoint_step: CutpointStep = "collapsed") -> Kernel:
    """The kernel for `posterior`. Its `init` needs a key, to draw z.

    Args:
        posterior: The data and the priors.
        cutpoint_step: "collapsed" moves the cut-points with z integrated out. The paper's "uniform" draws
            each between the largest z below it and the smallest z above, and so moves by about `1 / rows`.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> from ordqr_jax.kernels import Normal
    >>> x, y, prior = jnp.eye(4, 1), jnp.array([0, 1, 2, 1]), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, prior, CutpointPrior(sd=10.0)))
    >>> start = Position(beta=jnp.zeros(1), alpha=jnp.arange(3.0), cutpoints=jnp.array([-1.0, 1.0]))
    >>> state = jax.eval_shape(sampler.init, start, jax.random.key(0))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
    >>> state.position.alpha.shape
    (3,)
    """
    _relative.check_step(cutpoint_step)

    def problem(position: Position) -> _relative.Problem:
        quantiles = _composite_laplace.quantiles(len(position.alpha))
        return _relative.problem(
            posterior.x, posterior.y, quantiles, posterior.beta_prior, posterior.cutpoint_prior
        )

    def init(position: Position, rng_key: Array) -> State:
        beta, alpha, cutpoints, z = _relative.start(rng_key, *position, problem(position))
        return State(Position(beta, alpha, cutpoints), z)

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        whole, data = _relative.State(*state.position, state.z), problem(state.position)
        (beta, alpha, cutpoints, z), info = _relative.sweep(rng_key, whole, data, cutpoint_step)
        return State(Position(beta, alpha, cutpoints), z), info

    return Kernel(init, step)
