"""Scale equations, the flexible error law and survey designs: the rate beside NUTS, and the wait.

The rate is the smallest bulk ESS a second on the education data, with every covariate in the scale too. Both
sides use every core, make the same number of draws and count their warm-up, and NUTS's compilation is left
out. The wait is for `oq.fit(...).summary()` at default settings, on the formulas of waiting.py, beside
statsmodels' plain `OrderedModel`, which has none of the three.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import CORES, data_file, education, measure, options, report, smallest_ess, timed_fit
from waiting import FORMULAS, seconds

import ordqr_jax as oq
from ordqr_jax._data import build_design

PRIOR = {"beta_cov": 1.0, "delta_cov": 0.25, "scale_cov": 0.25}
LAWS = {
    "asymmetric_laplace": ("A scale equation", PRIOR),
    "sinh_arcsinh": ("The flexible law", PRIOR | {"shape_cov": 0.25}),
}
DRAWS = 8000


def ours(table, formula, law, repeats):
    """The draws and the seconds of the run with the median rate."""
    settings = {"scale": formula.split("~")[1], "prior": oq.Prior(**LAWS[law][1])}
    model, sampler = oq.Quantile(error=law), oq.Sampler(draws=DRAWS // 4)
    fits = [timed_fit(formula, table, model, sampler=sampler, seed=i, **settings) for i in range(repeats + 1)]
    free = [not name.startswith("cutpoint") for name in fits[0][1]]
    # The first fit pays for the lazy imports.
    runs = [(draws[0][..., free], took) for draws, _, took in fits[1:]]
    return sorted(runs, key=lambda run: smallest_ess(run[0]) / run[1])[repeats // 2]


def nuts(table, formula, law, total, *flags):
    design = build_design([formula], table, scale=formula.split("~")[1])
    x, z = np.split(design.outcomes[0].x, [len(design.outcomes[0].columns)], axis=1)
    with tempfile.TemporaryDirectory() as folder:
        case, script = Path(folder) / "case.npz", Path(__file__).with_name("peer_flexible.py")
        np.savez(case, x=x, z=z, y=design.outcomes[0].codes, **LAWS["sinh_arcsinh"][1])
        flags = "--law", law, "--draws", total // CORES, *flags
        return json.loads(measure([sys.executable, script, case, *flags])[2])


def rates(arguments):
    (table, formula), rows = education(arguments), []
    for law, (name, _) in LAWS.items():
        draws, took = ours(table, formula, law, 1 if arguments.quick else 5)
        ess = np.array([smallest_ess(draws, method) for method in ("bulk", "tail")])
        rows.append([name, "ordqr", ess[0], took, ess[0] / took, "", ""])
        peers = {f"{warmup} warm-up": ("--warmup", warmup) for warmup in (300, 1000)}
        if law == "sinh_arcsinh":
            peers = {f"{label}, straightened as ours is": flags for label, flags in peers.items()}
            peers["1000 warm-up, plain coordinates"] = ("--warmup", 1000, "--plain")
        for label, flags in list(peers.items())[: 1 if arguments.quick else None]:
            peer = nuts(table, formula, law, 1500 if arguments.quick else DRAWS, *flags)
            gap = np.abs(peer["means"] - draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1))
            assert gap.max() < 0.2, "NUTS sampled another posterior"
            ratios = ess / took / peer["ess"] * peer["seconds"]
            figures = peer["ess"][0], peer["seconds"], peer["ess"][0] / peer["seconds"]
            rows.append([name, f"NUTS, dense, {label}", *figures, *(f"{ratio:.1f}x" for ratio in ratios)])
    header = [
        "Model",
        "Sampler",
        "Smallest ESS",
        "Seconds",
        "ESS a second",
        "Ours over theirs",
        "By tail ESS",
    ]
    report(f"Education, p = 0.5, {DRAWS:,} draws", header, rows)


def waits(arguments):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    def theirs(formula, table):
        return str(OrderedModel.from_formula(formula, table).fit(method="bfgs", disp=False).summary())

    def summary(formula, table, **settings):
        str(result := oq.fit(formula, table, progress=False, **settings).summary())
        return result

    rng, peer, found = np.random.default_rng(0), [], {}
    for file, formula, rows in FORMULAS[: 3 if arguments.quick else None]:
        table = pd.read_csv(data_file(arguments, file))[:rows]
        # The design is made up, as only its cost matters.
        table = table.assign(made_weight=rng.uniform(1, 3, rows), made_cluster=np.arange(rows) % 60)
        models = {
            "Plain": {},
            "A scale equation": {"scale": formula.split("~")[1]},
            "The flexible law": {"model": oq.Quantile(error="sinh_arcsinh")},
            "Weights and 60 clusters": {"survey": oq.Survey(weights="made_weight", cluster="made_cluster")},
        }
        peer.append(seconds(theirs, formula, table)[0])
        for name, settings in models.items():
            # BLAS's threads spin for a while after statsmodels has used them.
            time.sleep(0.2)
            took, result = seconds(summary, formula, table, **settings)
            found.setdefault(name, []).append((took, result["ess_bulk"].min()))
    table = []
    for name, runs in found.items():
        # The first formula pays for each side's lazy imports.
        own, ess = np.array(runs[1:]).T
        ratios = own / peer[1:]
        table.append([name, np.median(own), np.median(peer[1:]), np.median(ratios), ratios.max(), ess.min()])
    header = ["The median", "Ours, s", "statsmodels, s", "Ours over theirs", "At worst", "Smallest ESS"]
    report("The next formula in a process", header, table)


def main():
    arguments = options(__doc__, lambda parser: parser.add_argument("--only", choices=["rates", "waits"]))
    warnings.simplefilter("ignore")
    if arguments.only != "rates":
        waits(arguments)
    if arguments.only != "waits":
        rates(arguments)


if __name__ == "__main__":
    main()
