"""A joint-distribution test (Geweke 2004) for any MCMC kernel.

Start from the prior, then take turns to simulate data and to move the parameters. An exact kernel leaves
the joint distribution as it was at every step, so there is no burn-in, and since the replicas are
independent, the z-scores need no estimate of autocorrelation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

# Of 100 z-scores from an exact kernel, one passes this in fewer than 1 run in 1,000.
LIMIT = 4.5


def z_scores(sample_prior, simulate, transition, statistics, *, replicas=4000, steps=25, seed=0):
    """How far the mean of each statistic, and of its square, is from that of direct simulation.

    Each function handles one replica:

    - `sample_prior(key)` gives a state.
    - `simulate(key, state)` gives `(state, data)`; it redraws any latent variables that the state holds.
    - `transition(key, state, data)` gives the next state.
    - `statistics(state, data)` gives a pytree of arrays with light tails. Include some that tie the
      parameters to the data, since a kernel that ignores the data also keeps the prior.
    """

    def moments(state, data):
        values = ravel_pytree(statistics(state, data))[0]
        return jnp.concatenate([values, values**2])

    def advance(state, key):
        data_key, move_key, prior_key, direct_key = jax.random.split(key, 4)
        state, data = simulate(data_key, state)
        state = transition(move_key, state, data)
        return state, moments(state, data) - moments(*simulate(direct_key, sample_prior(prior_key)))

    def replica(key):
        start_key, steps_key = jax.random.split(key)
        return jax.lax.scan(advance, sample_prior(start_key), jax.random.split(steps_key, steps))[1].mean(0)

    keys = jax.random.split(jax.random.key(seed, impl="philox4x32"), replicas)
    gaps = np.asarray(jax.jit(jax.vmap(replica))(keys), np.float64)
    return gaps.mean(0) / gaps.std(0, ddof=1) * np.sqrt(replicas)


def assert_exact(*functions, **options):
    """Fail unless every z-score is within `LIMIT`. Takes the arguments of `z_scores`."""
    z = z_scores(*functions, **options)
    assert np.all(np.abs(z) < LIMIT), f"z-scores of the statistics, then of their squares: {z.round(1)}"
