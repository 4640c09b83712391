"""How time and peak memory grow with rows, chains and quantile levels. Each line is a fresh `ordqr fit`."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import EDUCATION_FORMULA, data_file, measure, options, report


def run(name, data, formula, *flags):
    command = [
        sys.executable,
        "-m",
        "ordqr_jax",
        "fit",
        data,
        formula,
        *flags,
        "--json",
        "--timings",
        "--no-cache",
    ]
    seconds, memory, output = measure(command)
    result = json.loads(output)
    assert all(fit["converged"] for fit in result["fits"]), f"{name} did not converge"
    return [name, result["seconds"]["sample"], "", seconds, memory]


def tenfold(small, large):
    large[2] = f"{large[1] / small[1]:.1f}x"
    return [small, large]


def simulated(folder, rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 11))
    y = np.digitize(x @ np.linspace(-0.5, 0.5, 11) + 2 * rng.laplace(size=rows), [-2, 0, 2])
    table, path = pd.DataFrame(x).add_prefix("x"), Path(folder) / "rows.parquet"
    table.assign(y=y).to_parquet(path)
    return run(f"{rows:,} rows, 11 covariates", path, "y ~ " + " + ".join(table))


def main():
    arguments = options(__doc__)
    shrink = 100 if arguments.quick else 1
    education = data_file(arguments, "educational_attainment.csv"), EDUCATION_FORMULA

    def chains(n):
        return run(f"Education, {n:,} chains of 1,000", *education, "--chains", n, "--draws", 1000)

    with tempfile.TemporaryDirectory() as folder:
        rows = tenfold(simulated(folder, 100_000 // shrink), simulated(folder, 1_000_000 // shrink))
    rows += tenfold(chains(410 // shrink), chains(4096 // shrink))
    levels = np.arange(1, 100)[:: shrink // 2 or 1] / 100
    rows.append(run(f"Education, {len(levels)} levels", *education, "--quantile", ",".join(map(str, levels))))
    header = ["Fit", "Seconds sampling", "Over the line above", "Seconds in all", "Peak GB"]
    report("Scaling", header, rows)


if __name__ == "__main__":
    main()
