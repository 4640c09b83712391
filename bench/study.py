"""A study of the 500-row OR1 design: against a loop over NumPyro's NUTS, and at ten times the replications.

Ours is the whole of `oq.study`: data, fits, diagnostics, Parquet files and the table. The loop is only timed
while it samples. It is compiled once, keeps every core busy with a data set of its own, runs one chain with a
short warm-up, and draws as many as reach our ESS. It runs on the first of the same data sets.
Each measurement has a fresh process, so that peak memory and compilation are its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import CORES, options, peak_bytes, report

QUANTILE, BETA_VAR, DELTA_VAR, NUTS_WARMUP = 0.25, 10.0, 0.25, 300
PARAMETERS = ["Intercept", "x1", "x2", "delta[1]", "delta[2]"]
DESIGN = {
    "rows": 500,
    "covariates": "uniform",
    "intercept": -4,
    "coefficients": [5, 6],
    "cutpoints": [0, 2, 4],
    "error": {"law": "asymmetric_laplace", "quantile": QUANTILE},
}


def ours(replications, _):
    import ordqr_jax as oq

    def timed(count, seed):
        estimator = {"prior": {"beta_cov": BETA_VAR, "delta_cov": DELTA_VAR}}
        config = {"replications": count, "seed": seed, "design": DESIGN, "estimator": estimator}
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            result = oq.study(config, folder, progress=False)
            seconds = time.perf_counter() - began
            return seconds, peak_bytes() / 2**20, result.fits()

    compiling = timed(1, seed=1)[0]
    seconds, megabytes, fits = timed(replications, seed=0)
    fits = fits[fits["parameter"].isin(PARAMETERS) & fits["failure"].isna()]
    ess = fits.groupby("replication")["ess"].min()
    first = fits[fits["replication"] == 0]
    return {
        "compile": compiling,
        "rate": len(ess) / seconds,
        "seconds": seconds,
        "megabytes": megabytes,
        "ess": ess.mean(),
        "means": first["estimate"].tolist(),
        "sds": first["sd"].tolist(),
    }


def nuts(replications, wanted_ess):
    import jax
    from peers import arrange, nuts_chain

    import ordqr_jax as oq
    from ordqr_jax._study.reduction import FIGURES, figures_of

    def inputs(numbers):
        frames = [oq.simulate(DESIGN, replication=number) for number in numbers]
        sets = [
            arrange(np.c_[np.ones(len(f)), f[["x1", "x2"]]], f["y"].to_numpy() - 1, 4, QUANTILE)
            for f in frames
        ]
        return np.stack([jax.random.PRNGKey(n) for n in numbers]), *map(np.stack, zip(*sets, strict=True))

    def loop(rounds, draws):
        def chain(*data):
            return nuts_chain(*data, QUANTILE, BETA_VAR, DELTA_VAR, warmup=NUTS_WARMUP, draws=draws)

        began = time.perf_counter()
        compiled = jax.pmap(chain).lower(*rounds[0]).compile()
        ready = time.perf_counter()
        chains = np.concatenate([np.asarray(compiled(*data)) for data in rounds])
        rate = len(chains) / (time.perf_counter() - ready)
        ess = figures_of(chains[:, None].astype(float))[..., FIGURES.index("ess")].min(axis=1).mean()
        return {"compile": ready - began, "rate": rate, "ess": ess, "means": chains[0].mean(axis=0).tolist()}

    rounds = [inputs(range(start, start + CORES)) for start in range(0, replications, CORES)]
    trial = round(wanted_ess)
    return loop(rounds, round(trial * wanted_ess / loop(rounds[:10], trial)["ess"]))


def measure(role, replications, ess=0.0, release=None):
    devices = {"JAX_NUM_CPU_DEVICES": str(CORES)} if role == "nuts" else {}
    command = [sys.executable, __file__, "--role", role, str(replications), str(ess)]
    environment = (
        os.environ | devices | {"ORDQR_NO_CACHE": "1"} | ({"PYTHONPATH": str(release)} if release else {})
    )
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main():
    def extend(parser):
        parser.add_argument("--only", choices=["nuts", "scaling"], help="run one of the two comparisons")
        parser.add_argument("--role", nargs=3, help=argparse.SUPPRESS)

    arguments = options(__doc__, extend)
    if arguments.role:
        role, replications, ess = arguments.role
        print(json.dumps({"ours": ours, "nuts": nuts}[role](int(replications), float(ess))))
        return
    count, looped = (16, CORES) if arguments.quick else (1000, 100)
    base = measure("ours", count)
    if arguments.only != "scaling":
        peer = measure("nuts", looped, base["ess"])
        gap = np.abs(np.subtract(base["means"], peer["means"]) / base["sds"]).max()
        if gap > 0.25:
            raise SystemExit(
                f"The two disagree on the first data set by {gap:.2f} sd, so a ratio would mislead."
            )
        sides = {"ordqr-jax": base, "A loop over NUTS": peer}
        if arguments.release:
            sides["The release"] = measure("ours", count, release=arguments.release)
        rates = {
            name: np.array([side["rate"], count / (side["compile"] + count / side["rate"])])
            for name, side in sides.items()
        }
        report(
            f"{count:,} replications of the 500-row OR1 design; the loop's rate is from {looped} of them",
            ["", "Smallest ESS", "Fits a second", "With compilation", "Ours over theirs", "With compilation"],
            [[name, sides[name]["ess"], *own, *rates["ordqr-jax"] / own] for name, own in rates.items()],
        )
    if arguments.only != "nuts":
        large = measure("ours", 10 * count)
        figures = {
            "seconds, compiled": "seconds",
            "peak MB": "megabytes",
        }
        report(
            "Ten times the replications",
            ["", f"{count:,}", f"{10 * count:,}", "ratio"],
            [[label, base[key], large[key], large[key] / base[key]] for label, key in figures.items()],
        )


if __name__ == "__main__":
    main()
