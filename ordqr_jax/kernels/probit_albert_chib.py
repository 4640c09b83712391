"""The ordinal probit sampler of Albert and Chib (1993): Algorithm 1 of Jeliazkov, Graves and Kutzbach (2008).

The model is that of `probit_tailored`, and so are the draws of z and beta. A sweep draws

    z | beta, delta     from the truncated normal
    cut-point j | z     ~ Uniform(largest z in the level below, smallest z in the level above), for each j
    beta | z            from regressing z on x

The uniform is exact only under a flat prior on the cut-points. Here it is a Metropolis proposal, accepted by
the ratio of the priors. It moves a cut-point by about 1 / rows, so this sampler suits small data alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ordqr_jax.distributions._arrays import open_uniform
from ordqr_jax.kernels import _tailored
from ordqr_jax.kernels._base import Kernel, Normal
from ordqr_jax.kernels._probit import Conditionals, ProbitPosterior, State, draw_errors
from ordqr_jax.kernels._quantile import Info, Position

__all__ = ["Info", "Position", "Posterior", "ProbitPosterior", "State", "kernel"]

Posterior = ProbitPosterior

Free = Float[Array, " free"]


def kernel(posterior: ProbitPosterior) -> Kernel:
    """The kernel for `posterior`. `Info` has the cut-points' mean acceptance rate, and whether all moved.

    Args:
        posterior: The data and the priors, with two levels or more. A level may be empty.

    >>> from ordqr_jax.kernels import Normal
    >>> x, y, prior = jnp.ones((4, 1)), jnp.array([0, 1, 2, 1]), Normal(jnp.zeros(1), jnp.eye(1))
    >>> sampler = kernel(Posterior(x, y, prior, prior))
    >>> state = sampler.init(Position(beta=jnp.zeros(1), delta=jnp.zeros(1)))
    >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
    >>> state.position.beta.shape
    (1,)
    """
    given = Conditionals(posterior, "first")

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        error_key, delta_key, beta_key = jax.random.split(rng_key, 3)
        position, target = state.position, given.delta(state.position)
        lower, upper = _tailored.bins(target, position.delta)
        errors = draw_errors(error_key, lower, upper)
        info = Info(jnp.ones((), given.dtype), jnp.array(True))
        if position.delta.size:
            below = jnp.arange(1, position.delta.size + 1)[:, None]
            room_down = jnp.where(target.y == below, upper - errors, jnp.inf).min(axis=1)
            room_up = jnp.where(target.y == below + 1, errors - lower, jnp.inf).min(axis=1)
            delta, info = _move_cutpoints(delta_key, target.prior, position.delta, room_down, room_up)
            position = position._replace(delta=delta)
        return State(given.move_beta(beta_key, position, errors)), info

    return Kernel(given.init, step)


def _move_cutpoints(
    key: Array, prior: Normal, delta: Free, room_down: Free, room_up: Free
) -> tuple[Free, Info]:
    """Move each free cut-point in turn, as far as the latent variables and its neighbours leave room."""
    index = jnp.arange(delta.size)

    def log_prior(delta: Free) -> Array:
        """The density of the cut-points, rather than of their log gaps."""
        offset = delta - prior.mean
        return -jnp.sum(offset[:, None] * prior.precision * offset) / 2 - delta.sum()

    def move(delta: Free, inputs: tuple) -> tuple[Free, Info]:
        j, (share, threshold) = inputs
        gaps = jnp.append(jnp.exp(delta), jnp.inf)
        down, up = jnp.minimum(room_down[j], gaps[j]), jnp.minimum(room_up[j], gaps[j + 1])
        # Nothing bounds the last cut-point if the top level is empty. Its height is then log-logistic.
        unbounded, typical = jnp.isinf(up), jnp.exp(prior.mean[j])
        height = jnp.where(unbounded, typical * share / (1 - share), share * (down + up))
        correction = jnp.where(unbounded, 2 * jnp.log((typical + height) / (typical + down)), 0)
        change = jnp.where(index == j, height - down, jnp.where(index == j + 1, down - height, 0))
        proposed = delta + jnp.log1p(change / gaps[:-1])
        log_ratio = log_prior(proposed) - log_prior(delta) + correction
        rate = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
        return jnp.where(threshold < rate, proposed, delta), Info(rate, threshold < rate)

    delta, infos = jax.lax.scan(move, delta, (index, open_uniform(key, (delta.size, 2), delta.dtype)))
    return delta, Info(infos.acceptance_rate.mean(), infos.is_accepted.all())
