"""BORPS: the partially collapsed Gibbs sampler of Grabski, De Vito and Engelhardt (2019).

The level of row `i` is the bin between free cut-points that holds `z[i] = x[i] @ beta + error[i]`, where the
error is asymmetric Laplace at the quantile `p` and `x` has no intercept. Everything, priors included, is in
units of the paper's sigma, which the data do not identify. With the check loss `rho`, a sweep draws

    1 / sigma ~ Gamma(rows + parameters, sum(rho(z - x beta)))    with v integrated out; it multiplies beta,
                                                                  the cut-points and z, if the priors accept
    v | z, beta         ~ GIG(1/2, p (1 - p) (z - x beta) ** 2 / 2, 1 / (2 p (1 - p)))
    beta | z, v         by weighted regression, together with a common shift of z and the cut-points
    cut-points and z    given beta and v, by one of the two steps that `kernel` describes

Only ratios such as `beta / cutpoints[-1]` can be compared with the paper.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from ordqr_jax.kernels import _relative
from ordqr_jax.kernels._base import Kernel
from ordqr_jax.kernels._free_cutpoints import CutpointPrior
from ordqr_jax.kernels._relative import BetaPrior, CutpointStep, Info

__all__ = ["BorpsPosterior", "CutpointPrior", "Info", "Position", "Posterior", "State", "kernel"]


class BorpsPosterior(NamedTuple):
    """The data, the quantile and the priors. Any of the arrays may be traced or batched."""

    x: Float[Array, "rows columns"]
    y: Int[Array, " rows"]  # from 0 to levels - 1
    p: Float[ArrayLike, ""]
    beta_prior: BetaPrior  # `Normal`, `penalty.Lasso` or `penalty.LHalf`
    cutpoint_prior: CutpointPrior


Posterior = BorpsPosterior


class Position(NamedTuple):
    """The parameters. The cut-points increase, and their number sets the number of levels."""

    beta: Float[Array, " columns"]
    cutpoints: Float[Array, " cutpoints"]


class State(NamedTuple):
    """The parameters and the latent responses."""

    position: Position
    z: Float[Array, " rows"]


def kernel(posterior: BorpsPosterior, cutpoint_step: CutpointStep = "collapsed") -> Kernel:
    """The kernel for `posterior`. Its `init` needs a key, to draw z.

    Args:
        posterior: The data, the quantile and the priors.
        cutpoint_step: "collapsed" moves the cut-points with z integrated out. The paper's "uniform" draws
            each between the largest z below it and the smallest z above, and so moves by about `1 / rows`.

    >>> import jax
    >>> from ordqr_jax.kernels import Normal
    >>> x, y, prior = jnp.eye(4, 1), jnp.array([0, 1, 2, 1]), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, 0.25, prior, CutpointPrior(sd=10.0)))
    >>> start = Position(beta=jnp.zeros(1), cutpoints=jnp.array([-1.0, 1.0]))
    >>> state = jax.eval_shape(sampler.init, start, jax.random.key(0))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
    >>> state.position.cutpoints.shape
    (2,)
    """
    _relative.check_step(cutpoint_step)
    data = _relative.problem(*posterior)
    alpha = jnp.zeros_like(data.quantiles)

    def init(position: Position, rng_key: Array) -> State:
        beta, _, cutpoints, z = _relative.start(rng_key, position.beta, alpha, position.cutpoints, data)
        return State(Position(beta, cutpoints), z)

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        whole = _relative.State(state.position.beta, alpha, state.position.cutpoints, state.z)
        (beta, _, cutpoints, z), info = _relative.sweep(rng_key, whole, data, cutpoint_step)
        return State(Position(beta, cutpoints), z), info

    return Kernel(init, step)
