"""NumPyro's NUTS on OR1, set up as an expert would: the same stable likelihood, float32, orthonormal
covariates, a dense mass matrix, a start at the levels' frequencies, and one chain on each core.

JAX needs one CPU device for each chain before it starts, so this runs as a process of its own:

    python bench/peers.py CASE.npz --quantiles 0.25,0.5 --draws 4000

CASE.npz holds x, y (from 0), beta_var and delta_var. It prints each level's seconds and smallest ESS.
"""

import argparse
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import CORES, smallest_ess
from numpyro.infer.hmc import hmc

# Far enough that the exponentials vanish at any level used here, and finite so that gradients are.
FAR = 1e6


def log_bin_probability(mean, lower, upper, p):
    nearest = jnp.where(mean < lower, lower, jnp.where(mean > upper, upper, mean))
    outside = nearest - mean
    inside = 1 - p * jnp.exp((1 - p) * (lower - nearest)) - (1 - p) * jnp.exp(-p * (upper - nearest))
    return outside * jnp.where(outside < 0, 1 - p, -p) + jnp.log(inside)


def potential(white, basis, levels, p, beta_var, delta_var):
    """Minus the log posterior of (whitened coefficients, delta). `levels` is one-hot, to avoid a gather."""

    def function(position):
        u, delta = position[: len(basis)], position[len(basis) :]
        far = jnp.array([FAR])
        edges = jnp.concatenate([-far, jnp.zeros(1), jnp.cumsum(jnp.exp(delta)), far])
        rows = log_bin_probability(u @ white, edges[:-1] @ levels, edges[1:] @ levels, p)
        prior = dist.Normal(0, beta_var**0.5).log_prob(basis @ u).sum()
        return -(rows.sum() + prior + dist.Normal(0, delta_var**0.5).log_prob(delta).sum())

    return function


def arrange(x, y, n_levels, p):
    """(white, basis, levels, start) for one data set."""
    q, r = np.linalg.qr(x)
    white, basis = q.T * len(x) ** 0.5, np.linalg.inv(r) * len(x) ** 0.5
    shares = np.cumsum(np.bincount(y, minlength=n_levels) + 0.5)[:-1] / (len(y) + n_levels / 2)
    edges = np.where(shares < p, np.log(shares / p) / (1 - p), -np.log((1 - shares) / (1 - p)) / p)
    start = np.concatenate([-edges[0] * white.mean(axis=1), np.log(np.diff(edges))])
    return tuple(np.asarray(a, np.float32) for a in (white, basis, np.eye(n_levels)[:, y], start))


def nuts_chain(key, white, basis, levels, start, p, beta_var, delta_var, *, warmup, draws, dense=True):
    """One chain of (coefficients, delta). Everything but the lengths is traced, so it compiles once."""
    init, step = hmc(potential(white, basis, levels, p, beta_var, delta_var), algo="NUTS")
    # Near the posterior's variances, so that early warm-up does not need deep trees.
    variances = jnp.append(jnp.full(len(basis), 2 / (p * (1 - p))), jnp.full(len(start) - len(basis), 4.0))
    variances /= white.shape[1]
    metric = jnp.diag(variances) if dense else variances
    state = init(start, warmup, step_size=0.5, inverse_mass_matrix=metric, dense_mass=dense, rng_key=key)
    positions = jax.lax.scan(lambda s, _: ((s := step(s)), s.z), state, length=warmup + draws)[1][warmup:]
    return jnp.concatenate([positions[:, : len(basis)] @ basis.T, positions[:, len(basis) :]], axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case")
    parser.add_argument("--quantiles", default="0.5")
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--draws", type=int, default=4000, help="for each chain")
    parser.add_argument("--diagonal", action="store_true", help="adapt a diagonal mass matrix")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--tail", action="store_true", help="also give the smallest tail ESS")
    arguments = parser.parse_args()
    numpyro.set_host_device_count(CORES)
    case = np.load(arguments.case)
    priors = float(case["beta_var"]), float(case["delta_var"])

    def chain(key, data, p):
        lengths = {"warmup": arguments.warmup, "draws": arguments.draws}
        return nuts_chain(key, *data, p, *priors, **lengths, dense=not arguments.diagonal)

    results, compiled = [], None
    for seed in range(arguments.repeats):
        results.append([])
        for p in map(float, arguments.quantiles.split(",")):
            data = arrange(case["x"], case["y"], case["y"].max() + 1, p)
            inputs = jax.random.split(jax.random.PRNGKey(seed), CORES), data, np.float32(p)
            compiled = compiled or jax.pmap(chain, in_axes=(0, None, None)).lower(*inputs).compile()
            began = time.perf_counter()
            draws = np.asarray(compiled(*inputs))
            seconds = time.perf_counter() - began
            results[-1].append(
                {
                    "seconds": seconds,
                    "ess": smallest_ess(draws),
                    "tail": smallest_ess(draws, "tail") if arguments.tail else None,
                    "means": draws.mean((0, 1)).tolist(),
                }
            )
    print(json.dumps(results))


if __name__ == "__main__":
    main()
