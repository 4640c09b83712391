"""NumPyro's NUTS on a panel, set up as an expert would, in a process of its own with one chain on each core.

It works in float32 with orthonormal covariates. The mass matrix is dense for the population and for any
grouping with few groups. Effects are non-centred, or with --centred hierarchically centred.

    python bench/peer_panel.py CASE.npz --draws 2000

CASE.npz holds x, y (from 0), link, the priors, and for each grouping i, codes{i} and columns{i} (one or two).
It saves the population's draws beside that file, and prints the seconds that they took once compiled.
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from common import CORES
from numpyro.infer.hmc import hmc
from scipy import special

FAR, FEW_GROUPS = 50.0, 30


def log_bin_probability(link, lower, upper):
    if link == "logit":
        return jnp.log(jax.nn.sigmoid(upper) * jax.nn.sigmoid(-lower) * -jnp.expm1(lower - upper) + 1e-30)
    # Mirrored into the lower tail, where the difference keeps its digits.
    sign = jnp.where(lower + upper > 0, 1, -1) / 2**0.5
    return jnp.log(abs(jax.lax.erfc(sign * lower) - jax.lax.erfc(sign * upper)) / 2 + 1e-30)


class Panel:
    def __init__(self, case, centred):
        self.case, self.centred, x = case, centred, case["x"]
        q, r = np.linalg.qr(x)
        self.white, self.basis = np.float32(q.T * len(x) ** 0.5), np.linalg.inv(r) * len(x) ** 0.5
        self.levels = np.eye(case["y"].max() + 1, dtype=np.float32)[:, case["y"]]
        count = sum(name.startswith("codes") for name in case)
        self.groupings = [(case[f"codes{i}"], np.float32(case[f"columns{i}"])) for i in range(count)]
        # What each group's own effects could absorb of the covariates, on which centred effects are centred.
        self.absorbed = [
            np.float32([np.linalg.pinv(z[codes == g]) @ self.white.T[codes == g] for g in np.unique(codes)])
            for codes, z in self.groupings
        ]

    def start(self):
        """At the levels' frequencies, with a rough variance for each number."""
        shares = np.cumsum(self.levels.mean(axis=1))[:-1]
        edges = (special.logit if self.case["link"] == "logit" else special.ndtri)(shares)
        position = {"white": -edges[0] * self.white.mean(axis=1), "delta": np.log(np.diff(edges))}
        for i, (codes, z) in enumerate(self.groupings):
            position[f"log_sd{i}"] = np.full(z.shape[1], -0.5)
            position[f"angle{i}"] = np.zeros(z.shape[1] - 1)
            position[f"effects{i}"] = np.random.default_rng(i).normal(0, 0.5, (codes.max() + 1, z.shape[1]))
        return {name: jnp.float32(value) for name, value in position.items() if value.size}

    def potential(self, at):
        case, gaps = self.case, jnp.exp(at["delta"])
        mean = at["white"] @ self.white
        total = ((self.basis @ at["white"]) ** 2).sum() / case["beta_cov"] / 2
        total += (at["delta"] ** 2).sum() / case["delta_cov"] / 2
        for i, (codes, z) in enumerate(self.groupings):
            sds, effects = jnp.exp(at[f"log_sd{i}"]), at[f"effects{i}"]
            total += (sds**2).sum() / case["group_sd"] ** 2 / 2 - jnp.log(sds).sum()
            root = jnp.diag(sds)
            if len(sds) == 2:
                (angle,) = at[f"angle{i}"]
                total += 2 * case["group_lkj"] * jnp.log(jnp.cosh(angle))
                root = root.at[1].set(sds[1] * jnp.stack([jnp.tanh(angle), 1 / jnp.cosh(angle)]))
            if self.centred and len(effects) > FEW_GROUPS:
                effects -= self.absorbed[i] @ at["white"]
                inverse = 1 / root if len(sds) == 1 else jnp.linalg.inv(root)
                total += ((effects @ inverse.T) ** 2).sum() / 2 + len(effects) * jnp.log(
                    root.diagonal()
                ).sum()
            else:
                total += (effects**2).sum() / 2
                effects = effects @ root.T
            mean += sum(own[codes] * column for own, column in zip(effects.T, z.T, strict=True))
        edges = jnp.concatenate([jnp.array([-FAR, 0]), jnp.cumsum(gaps), jnp.array([FAR])])
        lower, upper = edges[:-1] @ self.levels - mean, edges[1:] @ self.levels - mean
        return total - log_bin_probability(case["link"], lower, upper).sum()

    def reported(self, at):
        """Coefficients, cut-points, sds and correlations."""
        numbers = range(len(self.groupings))
        sds = [jnp.exp(at[f"log_sd{i}"]) for i in numbers]
        correlations = [jnp.tanh(at[f"angle{i}"]) for i in numbers if f"angle{i}" in at]
        return jnp.concatenate(
            [self.basis @ at["white"], jnp.cumsum(jnp.exp(at["delta"])), *sds, *correlations]
        )

    def chain(self, key, warmup, draws):
        start = self.start()
        dense = tuple(name for name, value in start.items() if len(value) <= FEW_GROUPS)
        rough = [jnp.full(start[name].size, 0.3 if "effects" in name else 0.005) for name in dense]
        metric = {dense: jnp.diag(jnp.concatenate(rough))}
        init, step = hmc(self.potential, algo="NUTS")
        state = init(
            start, warmup, step_size=0.2, inverse_mass_matrix=metric, dense_mass=[dense], rng_key=key
        )
        found = jax.lax.scan(lambda s, _: ((s := step(s)), self.reported(s.z)), state, length=warmup + draws)
        return found[1][warmup:]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--draws", type=int, default=2000, help="for each chain")
    parser.add_argument("--centred", action="store_true")
    arguments = parser.parse_args()
    numpyro.set_host_device_count(CORES)
    case = {name: value if value.ndim else value.item() for name, value in np.load(arguments.case).items()}
    panel, keys = Panel(case, arguments.centred), jax.random.split(jax.random.PRNGKey(0), CORES)
    compiled = jax.pmap(lambda key: panel.chain(key, arguments.warmup, arguments.draws)).lower(keys).compile()
    began, used = time.perf_counter(), time.process_time()
    draws = np.asarray(compiled(keys))
    print(time.perf_counter() - began, time.process_time() - used)
    np.save(arguments.case.with_suffix(".npy"), draws)


if __name__ == "__main__":
    main()
