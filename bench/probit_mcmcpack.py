"""The ordinal probit on the education data: smallest ESS a second, beside MCMCpack's MCMCoprobit.

The peer runs Cowles's sampler with tune = 0.04, one chain on each core, from its own start at the maximum
likelihood estimate. Both sides have N(0, 1) priors on the coefficients and are judged on the coefficients and
cut-points. Seconds include warm-up, and leave out loading R and compiling. Without R, only our rows print.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import CORES, EDUCATION_FORMULA, data_file, options, report, smallest_ess, timed_fit

import ordqr_jax as oq

PEER = """
suppressMessages(library(MCMCpack))
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
chain <- function(seed) MCMCoprobit(
  as.formula(given[2]), data, burnin = as.integer(given[3]), mcmc = as.integer(given[4]),
  tune = 0.04, b0 = 0, B0 = 1, seed = seed)
cores <- as.integer(given[5])
seconds <- system.time(chains <- parallel::mclapply(seq_len(cores), chain, mc.cores = cores))[["elapsed"]]
write.table(do.call(rbind, chains), given[6], row.names = FALSE, col.names = FALSE)
cat("\\n", seconds, "\\n")
"""


def has_peer():
    command = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'MCMCpack')))"]
    return bool(shutil.which("Rscript")) and subprocess.run(command).returncode == 0


def run_peer(data, warmup, draws):
    with tempfile.TemporaryDirectory() as folder:
        script, output = Path(folder, "peer.R"), Path(folder, "draws.txt")
        script.write_text(PEER)
        command = ["Rscript", script, data, EDUCATION_FORMULA, warmup, draws, CORES, output]
        printed = subprocess.run(
            list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True
        ).stdout
        return np.loadtxt(output).reshape(CORES, draws, -1), float(printed.split()[-1])


def run_ours(data, method, draws):
    prior, sampler = oq.Prior(beta_cov=1, delta_cov=0.25), oq.Sampler(method, draws=draws)
    found, names, seconds = timed_fit(EDUCATION_FORMULA, data, oq.Probit(), prior=prior, sampler=sampler)
    return found[0][..., [not name.startswith("delta") for name in names]], seconds


def main():
    arguments = options(__doc__)
    data = data_file(arguments, "educational_attainment.csv")
    draws = 1000 if arguments.quick else 10_000
    runs = {"auto": run_ours(data, "auto", draws), "gibbs": run_ours(data, "gibbs", draws // 2)}
    if has_peer():
        runs["MCMCoprobit"] = run_peer(data, draws // 20, draws)
    else:
        print("MCMCpack was not found. To compare, install R and run install.packages('MCMCpack').")
    ess = {name: smallest_ess(found) for name, (found, _) in runs.items()}
    rate = {name: ess[name] / seconds for name, (_, seconds) in runs.items()}
    mean, sd = runs["auto"][0].mean(axis=(0, 1)), runs["auto"][0].std(axis=(0, 1))
    rows = [
        [
            name,
            f"{found.shape[0]} x {found.shape[1]:,}",
            seconds,
            ess[name],
            rate[name],
            rate[name] / rate["MCMCoprobit"] if "MCMCoprobit" in rate else "",
            float(np.max(np.abs(found.mean(axis=(0, 1)) - mean) / sd)),
        ]
        for name, (found, seconds) in runs.items()
    ]
    header = ["sampler", "draws", "seconds", "smallest ESS", "a second", "times the peer", "sds from auto"]
    report("Ordinal probit, education data", header, rows)


if __name__ == "__main__":
    main()
