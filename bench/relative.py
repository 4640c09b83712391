"""BORPS and the composite model on the knowledge data, against their samplers as printed, in NumPy.

The figure is the smallest bulk ESS of the ratios for each second, without compilation. Ours includes tuning
and warm-up, on all cores. The printed sampler starts at the posterior mean, with no burn-in, and is credited
with one chain on each core. The last column is the largest gap between the two posterior means.
"""

import time

import common
import numpy as np
import relative_printed

import ordqr_jax as oq

FORMULA, LEVELS = "UNS ~ STG + SCG + STR + LPR + PEG", ["very low", "low", "middle", "high"]
MODELS = {
    "BORPS, median": (oq.Borps(0.5), oq.Prior()),
    "Composite, K = 3, L1/2": (oq.Composite(3), oq.Prior(penalty="l_half")),
}


def compare(path, model, prior, sweeps):
    fit = oq.fit(FORMULA, path, model, prior=prior, levels=LEVELS, progress=False)
    run = fit._posterior.run
    ours = fit._posterior.model.split(run.draws[0])["ratio"]
    began = time.perf_counter()
    printed = relative_printed.long_run(np.random.default_rng(0), fit, sweeps)
    printed_rate = common.CORES / (time.perf_counter() - began) * common.smallest_ess(printed[None])
    rate = common.smallest_ess(ours) / run.timings.sample
    gap = np.max(np.abs(ours.mean((0, 1)) - printed.mean(0)) / ours.std((0, 1)))
    return [run.methods[0], rate, printed_rate, rate / printed_rate, run.timings.compile, float(gap)]


def main():
    arguments = common.options(__doc__)
    path = common.data_file(arguments, "as_saved/knowledge.csv")
    sweeps = 500 if arguments.quick else 25_000
    rows = [[name, *compare(path, *model, sweeps)] for name, model in MODELS.items()]
    header = ["Model", "Sampler", "ESS/s", "As printed, ESS/s", "Ratio", "Compile (s)", "Gap (sds)"]
    common.report(f"The knowledge data, against {sweeps:,} sweeps as printed", header, rows)


if __name__ == "__main__":
    main()
