"""The default sampler beside NUTS: the smallest bulk ESS a second, with compilation left out on both sides.

Both sides use every core, make the same number of draws, and count their warm-up. Each figure is the median
of several seeds. NUTS gets the best of a few settings, and nutpie joins in if it is installed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from common import CORES, data_file, education, measure, options, report, smallest_ess, timed_fit

import ordqr_jax as oq

HERE = Path(__file__).parent
PRIOR = {"beta_cov": 1.0, "delta_cov": 0.25}
SURVEYS = {
    "NHANES, 1,500 rows": ("nhanes.csv", "y ~ age10 + male + race + poverty + bmi5 + college + active", 1500),
    "TVSFP, 1,600 rows": ("tvsfp.csv", "y ~ thkspre + cc + tv + cctv", 1600),
}
CASES = ("education", "sweep", "surveys", "wide")


def peer(script, case, repeats, total, *flags):
    """The peer's median (ESS, seconds, tail ESS), and its posterior means at the first level."""
    command = [
        sys.executable,
        HERE / script,
        case,
        "--repeats",
        repeats,
        "--draws",
        total // CORES,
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


def ours(path, formula, quantiles, prior, total, repeats):
    """Our median (ESS, seconds, tail ESS), and the first quantile's means and sds."""
    table, model, runs = pd.read_parquet(path), oq.Quantile(quantiles), []
    sampler = oq.Sampler(draws=total // 4)
    for seed in range(repeats + 1):
        draws, _, seconds = timed_fit(
            formula, table, model, prior=oq.Prior(**prior), sampler=sampler, seed=seed
        )
        runs.append((draws, seconds))
    # Afterwards, so that ArviZ's threads do not run into the next fit.
    rates = [
        (min(map(smallest_ess, fit)), took, min(smallest_ess(each, "tail") for each in fit))
        for fit, took in runs[1:]
    ]
    return median_rate(rates), draws[0].mean((0, 1)).tolist(), draws[0].std((0, 1)).tolist()


def compare(arguments, name, table, formula, quantiles, peers, repeats, our_repeats=5, total=8000):
    from ordqr_jax._data import build_design

    outcome = build_design([formula], table).outcomes[0]
    with tempfile.TemporaryDirectory() as folder:
        case, path = Path(folder) / "case.npz", Path(folder) / "table.parquet"
        np.savez(case, x=outcome.x, y=outcome.codes, beta_var=PRIOR["beta_cov"], delta_var=PRIOR["delta_cov"])
        table.to_parquet(path)
        settings = json.dumps([str(path), formula, quantiles, PRIOR, total, our_repeats])
        command = [sys.executable, "-W", "ignore", __file__, "--role", settings]
        (ess, seconds, tail), means, sds = json.loads(measure(command)[2])
        others = [(label, *peer(script, case, repeats, total, *flags)) for label, script, *flags in peers]
        if arguments.release:
            others.append(
                ("The release", *json.loads(measure(command, PYTHONPATH=str(arguments.release))[2])[:2])
            )
    rows = [[name, "ordqr", ess, seconds, ess / seconds, "", ""]]
    for label, (their_ess, their_seconds, their_tail), their_means in others:
        gap = np.abs(np.subtract(their_means, means[: len(their_means)])) / sds[: len(their_means)]
        assert gap.max() < 0.2, f"{label} sampled another posterior"
        ratios = np.array([ess / their_ess, tail / their_tail]) * their_seconds / seconds
        rate = their_ess / their_seconds
        rows.append([name, label, their_ess, their_seconds, rate, *(f"{ratio:.1f}x" for ratio in ratios)])
    return rows


def wide():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 100)) + 0.5 * rng.normal(size=(2000, 1))
    table = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(table)
    return table.assign(
        y=np.digitize(x @ rng.normal(0, 0.2, 100) + 2 * rng.laplace(size=2000), [-2, 0, 2])
    ), formula


def main():
    def extend(parser):
        parser.add_argument("--only", choices=CASES)
        parser.add_argument("--role", help=argparse.SUPPRESS)

    arguments = options(__doc__, extend)
    if arguments.role:
        print(json.dumps(ours(*json.loads(arguments.role))))
        return
    cases, repeats = [arguments.only] if arguments.only else CASES, 1 if arguments.quick else 3
    rows = []

    def nuts(warmup, *flags):
        mass = "diagonal" if "--diagonal" in flags else "dense"
        return f"NumPyro NUTS, {mass}, {warmup} warm-up", "peers.py", "--warmup", warmup, *flags

    if "education" in cases:
        peers = [nuts(300), nuts(1000)]
        if find_spec("nutpie"):
            peers.append(("PyMC with nutpie, low rank", "peer_nutpie.py"))
        for total in (8000, 40_000):
            name = f"Education, p = 0.5, {total:,} draws"
            rows += compare(arguments, name, *education(arguments), 0.5, peers, repeats, 11, total)
    if "sweep" in cases:
        quantiles = (np.arange(1, 20) / 20).tolist()
        peers = [nuts(warmup, "--quantiles", ",".join(map(str, quantiles))) for warmup in (300, 1000)]
        rows += compare(arguments, "Education, 19 quantiles", *education(arguments), quantiles, peers, 1, 3)
    for name, (file, formula, count) in SURVEYS.items() if "surveys" in cases else ():
        table = pd.read_csv(data_file(arguments, file))[:count]
        for total in (8000, 40_000):
            peers = [nuts(300), nuts(1000)]
            rows += compare(
                arguments, f"{name}, {total:,} draws", table, formula, 0.5, peers, repeats, 11, total
            )
    if "wide" in cases:
        peers = [nuts(300, "--diagonal"), nuts(1000)]
        rows += compare(arguments, "100 covariates, 2,000 rows", *wide(), 0.5, peers, repeats, 3)
    header = ["Case", "Sampler", "Smallest ESS", "Seconds", "ESS a second", "Ours over theirs", "By tail ESS"]
    report("Smallest bulk ESS a second, compiled", header, rows)


if __name__ == "__main__":
    main()
