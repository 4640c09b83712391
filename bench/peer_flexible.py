"""NumPyro's NUTS on the median with a scale equation, and with the flexible law, set up as in peers.py.

Unless `--plain` is given, it also gets our own sampler's trick: coefficients and gaps are measured in the
error's width and from its middle, which straightens the posterior. It runs as a process of its own:

    python bench/peer_flexible.py CASE.npz --law sinh_arcsinh --warmup 300 --draws 4000

CASE.npz holds x, z (the scale's columns), y (from 0), and the priors' variances under the names of `Prior`.
"""

import argparse
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from common import CORES, smallest_ess
from jax.scipy.special import erfc, ndtri
from numpyro.infer.hmc import hmc
from peers import FAR, arrange, log_bin_probability


def flexible_quantile(score, skew, tail):
    return jnp.sinh((jnp.arcsinh(score) + skew) / jnp.exp(tail))


def flexible_log_probability(lower, upper, skew, tail):
    median = flexible_quantile(0.0, skew, tail)
    angles = (jnp.exp(tail) * jnp.arcsinh(edge + median) - skew for edge in (lower, upper))
    below, above = (jnp.sinh(jnp.clip(angle, -5, 5)) / 2**0.5 for angle in angles)
    # Each bin is mirrored into the upper tail, where erfc keeps its digits.
    near, far = jnp.maximum(below, -above), jnp.maximum(-below, above)
    return jnp.log((erfc(near) - erfc(far)) / 2 + 1e-30)


def posterior(case, flexible, plain):
    """The potential, the map from a position to (beta, delta, scale, shapes), and a start."""
    n_levels, z_mean = case["y"].max() + 1, case["z"].mean(axis=0).astype(np.float32)
    white, basis, levels, start = arrange(case["x"], case["y"], n_levels, 0.5)
    z_white, z_basis, *_ = arrange(case["z"] - z_mean, case["y"], n_levels, 0.5)
    constant, ends = white.mean(axis=1), np.cumsum([len(basis), n_levels - 2, len(z_basis)])
    if flexible:
        edges = np.asarray(ndtri(levels.mean(axis=1).cumsum()[:-1]))
        start = np.concatenate([-edges[0] * constant, np.log(np.diff(edges))])
    start = np.pad(start, (0, len(z_basis) + 2 * flexible))
    sizes = dict(zip(["beta", "delta", "scale", "shape"], np.diff([0, *ends, len(start)]), strict=True))
    variances = np.concatenate([np.full(size, case[f"{name}_cov"]) for name, size in sizes.items()])

    def unpack(position):
        u, delta, g, shape = jnp.split(position, ends)
        middle, width = 0.0, 1.0
        if flexible and not plain:
            low, median, high = flexible_quantile(jnp.array([-0.8, 0, 0.8]), *shape)
            middle, width = (low + high) / 2 - median, (high - low) / 1.6
        # These are in units of the scale at the mean of its columns.
        return width * u - middle * constant, delta + jnp.log(width), g, shape, jnp.log(width)

    def parameters(position):
        u, delta, g, shape, _ = unpack(position)
        log_scale = z_mean @ z_basis @ g
        return jnp.concatenate([basis @ u * jnp.exp(log_scale), delta + log_scale, z_basis @ g, shape])

    def potential(position):
        u, delta, g, shape, log_width = unpack(position)
        far, mean, shrink = jnp.array([FAR]), u @ white, jnp.exp(-g @ z_white)
        edges = jnp.concatenate([-far, jnp.zeros(1), jnp.cumsum(jnp.exp(delta)), far])
        lower, upper = ((part @ levels - mean) * shrink for part in (edges[:-1], edges[1:]))
        if flexible:
            rows = flexible_log_probability(lower, upper, *shape)
        else:
            rows = log_bin_probability(0.0, lower, upper, 0.5)
        log_jacobian = len(basis) * (log_width + z_mean @ z_basis @ g)
        return (parameters(position) ** 2 / variances).sum() / 2 - rows.sum() - log_jacobian

    return potential, parameters, start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case")
    parser.add_argument("--law", choices=["asymmetric_laplace", "sinh_arcsinh"], required=True)
    parser.add_argument("--plain", action="store_true", help="sample the flexible law's own parameters")
    parser.add_argument("--warmup", type=int, default=300)
    parser.add_argument("--draws", type=int, default=4000, help="for each chain")
    arguments = parser.parse_args()
    numpyro.set_host_device_count(CORES)
    case = dict(np.load(arguments.case))
    potential, parameters, start = posterior(case, arguments.law == "sinh_arcsinh", arguments.plain)
    init, step = hmc(potential, algo="NUTS")

    def chain(key):
        # Near the posterior's variances, so that early warm-up does not need deep trees.
        metric = jnp.eye(len(start)) * 4 / len(case["y"])
        state = init(
            start, arguments.warmup, step_size=0.5, inverse_mass_matrix=metric, dense_mass=True, rng_key=key
        )
        length = arguments.warmup + arguments.draws
        positions = jax.lax.scan(lambda s, _: ((s := step(s)), s.z), state, length=length)[1]
        return jax.vmap(parameters)(positions[arguments.warmup :])

    keys = jax.random.split(jax.random.PRNGKey(0), CORES)
    compiled = jax.pmap(chain).lower(keys).compile()
    began = time.perf_counter()
    draws = np.asarray(compiled(keys))
    seconds = time.perf_counter() - began
    ess = [smallest_ess(draws, method) for method in ("bulk", "tail")]
    print(json.dumps({"seconds": seconds, "ess": ess, "means": draws.mean((0, 1)).tolist()}))


if __name__ == "__main__":
    main()
