"""How time and peak memory grow with rows, chains and quantiles. Each line is a fresh command with no cache.

With --release, each line is run by that release too.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import EDUCATION_FORMULA, data_file, measure, options, report

CASES = ("rows", "chains", "quantiles", "tian")
SUMMARY = """
import time, numpy as np
try:
    from ordqr_jax._results.checks.diagnostics import summarise
except ImportError:
    from ordqr_jax._results.diagnostics import summarise
rng = np.random.default_rng(0)
draws = rng.normal(size=(1, {chains}, 1000, 16))
draws[:, :, 1::20] = draws[:, :, ::20]
began = time.perf_counter()
summarise(draws)
print(time.perf_counter() - began)
"""


def both(arguments, name, *command, sampling=lambda output: json.loads(output)["seconds"]["sample"]):
    """A line of the table. `sampling` finds, in what the command printed, the seconds of its main work."""
    figures = []
    for folder in filter(None, [Path(__file__).resolve().parents[1], arguments.release]):
        with tempfile.TemporaryDirectory() as out:
            words = [sys.executable, *(out if word == "OUT" else word for word in command)]
            seconds, memory, output = measure(words, folder, PYTHONPATH=str(folder), ORDQR_NO_CACHE="1")
        figures.append([sampling(output) if sampling else seconds, seconds, memory])
    ratios = [old / new for old, new in zip(figures[-1][:2], figures[0], strict=False)]
    return [name, *figures[0], *(ratios if arguments.release else ["", ""])]


def fit(arguments, name, data, formula, *flags):
    def sampling(output):
        result = json.loads(output)
        assert all(fit["converged"] for fit in result["fits"]), f"{name} did not converge"
        return result["seconds"]["sample"]

    command = ["-m", "ordqr_jax", "fit", data.resolve(), formula, *flags, "--json", "--timings"]
    return both(arguments, name, *command, sampling=sampling)


def simulated(arguments, rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 11))
    y = np.digitize(x @ np.linspace(-0.5, 0.5, 11) + 2 * rng.laplace(size=rows), [-2, 0, 2])
    with tempfile.TemporaryDirectory() as folder:
        table, path = pd.DataFrame(x).add_prefix("x"), Path(folder) / "rows.parquet"
        table.assign(y=y).to_parquet(path)
        return fit(arguments, f"{rows:,} rows, 11 covariates", path, "y ~ " + " + ".join(table))


def main():
    arguments = options(__doc__, lambda parser: parser.add_argument("--only", choices=CASES))
    cases, shrink, rows = [arguments.only] if arguments.only else CASES, 100 if arguments.quick else 1, []
    education = data_file(arguments, "educational_attainment.csv"), EDUCATION_FORMULA
    if "rows" in cases:
        rows += [simulated(arguments, count // shrink) for count in (100_000, 1_000_000)]
    if "chains" in cases:
        chains = 4096 // shrink
        flags = "--chains", chains, "--draws", 1000
        rows.append(fit(arguments, f"Education, {chains:,} chains of 1,000", *education, *flags))
        rows.append(
            both(
                arguments, "The summary of so many draws", "-c", SUMMARY.format(chains=chains), sampling=float
            )
        )
    if "quantiles" in cases:
        quantiles = np.arange(1, 100)[:: shrink // 2 or 1] / 100
        flags = "--quantile", ",".join(map(str, quantiles))
        rows.append(fit(arguments, f"Education, {len(quantiles)} quantiles", *education, *flags))
    if "tian" in cases:
        command = "-m", "ordqr_jax", "study", "configs/studies/tian_model1.toml", "--out", "OUT"
        flags = ["--set", "replications=2"] * arguments.quick
        rows.append(both(arguments, "Tian's first study", *command, *flags, sampling=None))
    header = [
        "Case",
        "Seconds of sampling",
        "Seconds in all",
        "Peak GB",
        "Release over us, sampling",
        "In all",
    ]
    report("Scaling", header, rows)


if __name__ == "__main__":
    main()
