"""The default sampler beside NUTS: the smallest bulk ESS a second, with compilation left out on both sides.

Both sides use every core, make 8,000 draws in all, and count their warm-up. Each figure is the median of
several seeds. NUTS gets the best of a few settings, and PyMC with nutpie joins in if it is installed.
"""

import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from common import CORES, education, options, report, smallest_ess, timed_fit

import ordqr_jax as oq
from ordqr_jax._data import build_design

HERE = Path(__file__).parent
DRAWS = 8000
CASES = ("education", "sweep", "wide")


def peer(script, case, repeats, *flags):
    """The peer's median (ESS, seconds, tail ESS), and its posterior means at the first level."""
    command = [
        sys.executable,
        HERE / script,
        case,
        "--repeats",
        repeats,
        "--draws",
        DRAWS // CORES,
        *flags,
        "--tail",
    ]
    runs = json.loads(subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout)
    rates = [
        (
            min(level["ess"] for level in run),
            sum(level["seconds"] for level in run),
            min(level["tail"] for level in run),
        )
        for run in runs
    ]
    return median_rate(rates), np.array(runs[0][0]["means"])


def median_rate(rates):
    return sorted(rates, key=lambda rate: rate[0] / rate[1])[len(rates) // 2]


def compare(name, table, formula, quantiles, prior, peers, repeats, our_repeats=5):
    runs = []
    for seed in range(our_repeats + 1):
        draws, _, seconds = timed_fit(formula, table, oq.Quantile(quantiles), prior=prior, seed=seed)
        runs.append((draws, seconds))
    # Afterwards, so that ArviZ's threads do not run into the next fit.
    ess, seconds, tail = median_rate(
        [
            (min(map(smallest_ess, fit)), took, min(smallest_ess(level, "tail") for level in fit))
            for fit, took in runs[1:]
        ]
    )
    rows = [[name, "ordqr", ess, seconds, ess / seconds, "", ""]]
    outcome = build_design([formula], table).outcomes[0]
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.npz"
        np.savez(case, x=outcome.x, y=outcome.codes, beta_var=prior.beta_cov, delta_var=prior.delta_cov)
        for label, script, *flags in peers:
            (their_ess, their_seconds, their_tail), means = peer(script, case, repeats, *flags)
            ours = draws[0, ..., : len(means)]
            gap = np.abs(means - ours.mean((0, 1))) / ours.std((0, 1))
            assert gap.max() < 0.2, f"{label} sampled another posterior"
            rate = their_ess / their_seconds
            ratios = np.array([ess / their_ess, tail / their_tail]) * their_seconds / seconds
            rows.append([name, label, their_ess, their_seconds, rate, *(f"{ratio:.1f}x" for ratio in ratios)])
    return rows


def wide():
    import pandas as pd

    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 100)) + 0.5 * rng.normal(size=(2000, 1))
    table = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(table)
    return table.assign(
        y=np.digitize(x @ rng.normal(0, 0.2, 100) + 2 * rng.laplace(size=2000), [-2, 0, 2])
    ), formula


def main():
    arguments = options(__doc__, lambda parser: parser.add_argument("--only", choices=CASES))
    cases, repeats = [arguments.only] if arguments.only else CASES, 1 if arguments.quick else 3
    prior, rows = oq.Prior(beta_cov=1.0, delta_cov=0.25), []

    def nuts(warmup, *flags):
        mass = "diagonal" if "--diagonal" in flags else "dense"
        return f"NumPyro NUTS, {mass}, {warmup} warm-up", "peers.py", "--warmup", warmup, *flags

    if "education" in cases:
        peers = [nuts(300), nuts(1000)]
        if find_spec("nutpie"):
            peers.append(("PyMC with nutpie, low rank", "peer_nutpie.py"))
        rows += compare("Education, p = 0.5", *education(arguments), 0.5, prior, peers, repeats, 21)
    if "sweep" in cases:
        levels = np.arange(1, 20) / 20
        peers = [nuts(warmup, "--quantiles", ",".join(map(str, levels))) for warmup in (300, 1000)]
        rows += compare("Education, 19 levels", *education(arguments), levels, prior, peers, 1)
    if "wide" in cases:
        peers = [nuts(300, "--diagonal"), nuts(1000)]
        rows += compare("100 covariates, 2,000 rows", *wide(), 0.5, prior, peers, repeats)
    header = ["Case", "Sampler", "Smallest ESS", "Seconds", "ESS a second", "Ours over theirs", "By tail ESS"]
    report("Smallest bulk ESS a second, compiled", header, rows)


if __name__ == "__main__":
    main()
