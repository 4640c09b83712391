"""Peak memory and time of effects, predictions and LOO on many rows, each in a process of its own."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import measure, options, report

COLUMNS, LEVELS = 10, 4
CALLS = [
    "summary()",
    "effects({'x0': 'x0 + 1'})",
    "predict()",
    "predict_quantile()",
    "predict_draws(draws=4000)",
]


def main():
    arguments = options(
        __doc__,
        lambda parser: parser.add_argument("--loo", action="store_true", help="add LOO, which is slow"),
    )
    rows, draws = (1000, 400) if arguments.quick else (100_000, 4000)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, COLUMNS))).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    data["y"] = np.digitize(data.sum(axis=1) / 2 + rng.laplace(size=rows), np.linspace(-1, 1, LEVELS - 1))
    table = []
    with tempfile.TemporaryDirectory() as folder:
        path, source = Path(folder) / "fit.nc", Path(folder) / "data.parquet"
        data.to_parquet(source)
        # Not in this process, since a child's peak memory starts from its parent's.
        fit = f"oq.fit({formula!r}, sys.argv[1], sampler=oq.Sampler(draws={draws // 4})).save(sys.argv[2])"
        measure([sys.executable, "-c", f"import sys, ordqr_jax as oq; {fit}", source, path])
        for call in CALLS[: 2 if arguments.quick else None] + ["loo()"] * arguments.loo:
            script = f"import sys, ordqr_jax; ordqr_jax.load(sys.argv[1]).{call}"
            seconds, memory, _ = measure([sys.executable, "-c", script, path])
            table.append([f"`{call}`", seconds, memory, memory / (8e-9 * rows * draws * LEVELS)])
    header = ["call, after `load`", "seconds", "peak GB", "peak / an array of draws x rows x levels"]
    report(f"Results for {rows:,} rows, {draws:,} draws and {LEVELS} levels", header, table)


if __name__ == "__main__":
    main()
