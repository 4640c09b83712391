"""PyMC with nutpie on OR1, with the same likelihood, whitening and output as peers.py."""

import argparse
import json
import time

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from common import CORES, smallest_ess


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case")
    parser.add_argument("--warmup", type=int, default=300)
    parser.add_argument("--draws", type=int, default=4000, help="for each chain")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--tail", action="store_true", help="also give the smallest tail ESS")
    arguments = parser.parse_args()
    case, p = np.load(arguments.case), 0.5
    x, y = case["x"], case["y"]
    q, r = np.linalg.qr(x)
    white, basis = q * len(x) ** 0.5, np.linalg.inv(r) * len(x) ** 0.5

    with pm.Model() as model:
        u = pm.Flat("u", shape=x.shape[1])
        delta = pm.Normal("delta", 0, float(case["delta_var"]) ** 0.5, shape=int(y.max()) - 1)
        pm.Potential("prior", -0.5 * ((basis @ u) ** 2).sum() / float(case["beta_var"]))
        cutpoints = pt.concatenate([[0.0], pt.cumsum(pt.exp(delta))])
        # One term for each level needs no gather, and the end levels need one exponential.
        for level in range(y.max() + 1):
            mean = nearest = white[y == level] @ u
            inside = 1.0
            if level > 0:
                nearest = pt.maximum(nearest, cutpoints[level - 1])
            if level < y.max():
                nearest = pt.minimum(nearest, cutpoints[level])
                inside -= (1 - p) * pt.exp(-p * (cutpoints[level] - nearest))
            if level > 0:
                inside -= p * pt.exp((1 - p) * (cutpoints[level - 1] - nearest))
            outside = nearest - mean
            pm.Potential(
                f"level_{level}", (outside * pt.switch(outside < 0, 1 - p, -p) + pt.log(inside)).sum()
            )

    compiled = nutpie.compile_pymc_model(model)
    results = []
    for seed in range(arguments.repeats):
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled,
            draws=arguments.draws,
            tune=arguments.warmup,
            chains=CORES,
            cores=CORES,
            seed=seed + 1,
            progress_bar=False,
            save_warmup=False,
            low_rank_modified_mass_matrix=True,
        )
        seconds = time.perf_counter() - began
        draws = np.concatenate(
            [trace.posterior["u"].values @ basis.T, trace.posterior["delta"].values], axis=-1
        )
        results.append(
            [
                {
                    "seconds": seconds,
                    "ess": smallest_ess(draws),
                    "tail": smallest_ess(draws, "tail") if arguments.tail else None,
                    "means": draws.mean((0, 1)).tolist(),
                }
            ]
        )
    print(json.dumps(results))


if __name__ == "__main__":
    main()
