"""The multivariate probit on binary outcomes: smallest ESS a second, beside bayesm's rmvpGibbs.

The data are simulated: three outcomes, five coefficients each, and the voter study's correlations of 0.40,
0.50 and 0.79. The peer runs one chain on each core, started at the true values. Its scales are not
identified, so both sides are judged on the coefficients over their error's sd and on the correlations. Each
has its own default prior, and the peer's pulls the correlations up by as much as 0.6 sd. Seconds include
warm-up, and leave out loading R and compiling. Without R, only our rows print.
"""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import CORES, options, report, smallest_ess, timed_fit
from multivariate_data import VOTER_CORRELATION, simulate

import ordqr_jax as oq

COEFFICIENTS = np.array([[0.3, 0.5, -0.4, 0.2, 0], [-0.2, 0.4, 0.3, 0, -0.3], [0, -0.3, 0.5, 0.2, 0.2]])
PEER = """
given <- commandArgs(trailingOnly = TRUE)
setwd(given[1])
read <- function(name) unname(as.matrix(read.table(name)))
x <- read("x"); y <- read("y"); p <- ncol(y)
data <- list(p = p, y = as.vector(t(y)), X = do.call(rbind, lapply(1:nrow(x), \\(i) diag(p) %x% t(x[i, ]))))
mcmc <- list(R = as.integer(given[2]), nprint = 0, beta0 = as.vector(t(read("beta"))), sigma0 = read("sigma"))
invisible(loadNamespace("bayesm"))
chain <- function(seed) {
  set.seed(seed)
  with(bayesm::rmvpGibbs(Data = data, Mcmc = mcmc), cbind(unclass(betadraw), unclass(sigmadraw)))
}
cores <- as.integer(given[3])
seconds <- system.time(chains <- parallel::mclapply(seq_len(cores), chain, mc.cores = cores))[["elapsed"]]
write.table(do.call(rbind, chains), "draws", row.names = FALSE, col.names = FALSE)
cat(seconds, file = "seconds")
"""


def has_peer():
    command = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'bayesm')))"]
    return bool(shutil.which("Rscript")) and subprocess.run(command).returncode == 0


def run_peer(table, draws):
    size, warmup = len(COEFFICIENTS), draws // 20
    x = np.c_[np.ones(len(table)), table.filter(like="x")]
    inputs = {"x": x, "y": table.filter(like="y"), "beta": COEFFICIENTS, "sigma": VOTER_CORRELATION}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in inputs.items():
            np.savetxt(Path(folder, name), values)
        Path(folder, "peer.R").write_text(PEER)
        command = ["Rscript", Path(folder, "peer.R"), folder, warmup + draws, CORES]
        subprocess.run(list(map(str, command)), stdout=subprocess.DEVNULL, check=True)
        found = np.loadtxt(Path(folder, "draws")).reshape(CORES, warmup + draws, -1)[:, warmup:]
        seconds = float(Path(folder, "seconds").read_text())
    beta, covariance = found[..., : -(size**2)], found[..., -(size**2) :].reshape(CORES, draws, size, size)
    sd, (i, j) = np.sqrt(covariance.diagonal(axis1=2, axis2=3)), np.triu_indices(size, 1)
    rho = covariance[..., i, j] / (sd[..., i] * sd[..., j])
    return np.concatenate([beta / np.repeat(sd, x.shape[1], axis=2), rho], axis=2), seconds


def main():
    arguments = options(__doc__, lambda parser: parser.add_argument("--rows", type=int, default=1000))
    draws = 1000 if arguments.quick else 10_000
    rng = np.random.default_rng(0)
    x = rng.normal(size=(arguments.rows, COEFFICIENTS.shape[1] - 1))
    formulas, table, _ = simulate(x, COEFFICIENTS, [[]] * 3, VOTER_CORRELATION, rng)
    # The table shows the ESS.
    warnings.simplefilter("ignore", oq.FitWarning)
    runs = {}
    for method, length in {"auto": draws // 5, "gibbs": draws}.items():
        sampler = oq.Sampler(method, draws=length)
        found, _, seconds = timed_fit(formulas, table, oq.MultivariateProbit(), sampler=sampler)
        runs[method] = found[0], seconds
    if has_peer():
        runs["rmvpGibbs"] = run_peer(table, draws)
    else:
        print("bayesm was not found. To compare, install R and run install.packages('bayesm').")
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
            rate[name] / rate["rmvpGibbs"] if "rmvpGibbs" in rate else "",
            float(np.max(np.abs(found.mean(axis=(0, 1)) - mean) / sd)),
        ]
        for name, (found, seconds) in runs.items()
    ]
    header = ["sampler", "draws", "seconds", "smallest ESS", "a second", "times the peer", "sds from auto"]
    report(f"Three binary outcomes, {len(table):,} rows", header, rows)


if __name__ == "__main__":
    main()
