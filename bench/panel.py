"""Panels: effective draws a second beside tuned NUTS (peer_panel.py), and the wait beside R's `clmm`.

Rates are of the smallest bulk ESS among the population's parameters. They count the search for the mode,
tuning and warm-up, and leave out compilation on both sides. A wait is that of a whole process, from the file
to the printed summary, on its second run.

--large      time and memory for 10,000 and 100,000 groups of 5 rows
--agreement  nested and crossed estimates beside a long NUTS run and `clmm`
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import data_file, measure, options, report, smallest_ess

PRIOR = {"beta_cov": 25.0, "delta_cov": 1.0, "group_sd": 2.0}
# The default shape of the prior on a correlation.
LKJ = 2.0


class Case(NamedTuple):
    file: str
    formula: str
    link: str
    # Whether NUTS is the faster with centred effects. Both forms were tried on each case.
    centred: bool


TRIAL = "y ~ TxDrug + SqrtWeek + TxSWeek"
CASES = {
    "intercept": Case("schizophrenia.csv", f"{TRIAL} + (1 | id)", "probit", False),
    "intercept and slope": Case("schizophrenia.csv", f"{TRIAL} + (1 + SqrtWeek | id)", "probit", False),
    "nested": Case("tvsfp.csv", "y ~ thkspre + cc + tv + cctv + (1 | school/class)", "logit", False),
    "crossed": Case(
        "verbagg.csv", "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "logit", True
    ),
}
OURS = "import ordqr_jax as oq; print(oq.fit({formula!r}, {path!r}, {link!r}).summary())"
CLMM = """
suppressMessages(library(ordinal))
d <- read.csv({path!r}, stringsAsFactors = TRUE)
d$y <- ordered(d$y)
for (name in intersect(names(d), c("id", "school", "class"))) d[[name]] <- factor(d[[name]])
fit <- clmm({formula}, data = d, link = {link!r}, Hess = FALSE)
sds <- sapply(VarCorr(fit), function(block) attr(block, "stddev"), simplify = FALSE)
sds <- sds[order(sapply(names(sds), function(name) name %in% c("class:school", "item")))]
cat(-fit$alpha[1], fit$beta, fit$alpha[-1] - fit$alpha[1], unlist(sds))
"""


def script(template, arguments, case):
    return template.format(path=str(data_file(arguments, case.file)), formula=case.formula, link=case.link)


def ours(arguments, case, **sampler):
    """The fit, and its draws without the block `delta`, which only restates the cut-points."""
    import ordqr_jax as oq

    table = pd.read_csv(data_file(arguments, case.file))
    fit = oq.fit(case.formula, table, case.link, prior=PRIOR, sampler=sampler, progress=False)
    kept = ~fit.draws.columns.str.startswith("delta[")
    return fit, fit._posterior.run.draws[0][..., kept], fit.draws.columns[kept]


def nuts(fit, case, draws):
    """The peer's draws on the fit's design, and their seconds."""
    design, arrays = fit._posterior.design, {}
    outcome = design.outcomes[0]
    columns = outcome.x[:, len(outcome.columns) :]
    for i, grouping in enumerate(design.groups):
        arrays[f"codes{i}"] = grouping.codes
        arrays[f"columns{i}"], columns = np.split(columns, [len(grouping.effects)], axis=1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.npz"
        np.savez(path, x=outcome.location, y=outcome.codes, link=case.link, group_lkj=LKJ, **PRIOR, **arrays)
        command = [sys.executable, Path(__file__).with_name("peer_panel.py"), path, "--draws", draws]
        printed = measure(command + ["--centred"] * case.centred)[2]
        return np.load(path.with_suffix(".npy")), float(printed.split()[0])


def rates(arguments):
    # The first fit pays for lazy imports.
    ours(arguments, CASES["intercept"])
    for name, case in list(CASES.items())[: 1 if arguments.quick else None]:
        fit, draws, _ = ours(arguments, case)
        run = fit._posterior.run
        theirs, seconds = nuts(fit, case, 200 if arguments.quick else 2000)
        own, peer = smallest_ess(draws) / run.timings.sample, smallest_ess(theirs) / seconds
        yield [f"{case.file}, {name}", run.methods[0], own, peer, own / peer]


def waits(arguments):
    for name, case in list(CASES.items())[: 1 if arguments.quick else 2]:
        seconds = [measure([sys.executable, "-c", script(OURS, arguments, case)])[0] for _ in range(2)][1]
        peer = measure(["Rscript", "-e", script(CLMM, arguments, case)])[0]
        yield [f"{case.file}, {name}", seconds, peer, peer / seconds]


def agreement(arguments):
    for case in list(CASES.values())[2 : 3 if arguments.quick else 4]:
        fit, draws, names = ours(arguments, case, draws=None if arguments.quick else 2000)
        theirs = nuts(fit, case, 200 if arguments.quick else 4000)[0]
        points = np.array(measure(["Rscript", "-e", script(CLMM, arguments, case)])[2].split(), float)
        rows = []
        for j, name in enumerate(names):
            pair = draws[..., j], theirs[..., j].astype(float)
            error = sum(own.var() / smallest_ess(own[..., None], "mean") for own in pair) ** 0.5
            figures = [f"{own.mean():.3f} ({own.std():.3f})" for own in pair]
            rows.append(
                [name, *figures, f"{(pair[0].mean() - pair[1].mean()) / error:.1f}", f"{points[j]:.3f}"]
            )
        header = ["Parameter", "ordqr", "NUTS", "Difference, in Monte Carlo errors", "clmm"]
        report(f"{case.file}: {case.formula}", header, rows)


def fit_simulated(groups):
    """Prints the seconds that a fit and its summary take. No two groups are equal, so none are merged."""
    import ordqr_jax as oq

    rng, ids = np.random.default_rng(0), np.repeat(np.arange(groups), 5)
    x = rng.normal(size=(len(ids), 2))
    latent = x @ [1, -0.5] + rng.normal(size=groups)[ids] + rng.normal(size=len(ids))
    table = pd.DataFrame({"y": np.digitize(latent, [-1, 0, 1.5]), "x1": x[:, 0], "x2": x[:, 1], "id": ids})
    formula = "y ~ x1 + x2 + (1 | id)"
    oq.fit(formula, table[:500], "probit", progress=False).summary()
    began = time.perf_counter()
    summary = oq.fit(formula, table, "probit", progress=False).summary()
    print(time.perf_counter() - began, summary["ess_bulk"].min(), summary["mean"]["sd[id:Intercept]"])


def sizes(arguments):
    for groups in [1000, 2000] if arguments.quick else [10_000, 100_000]:
        _, memory, printed = measure([sys.executable, __file__, "--groups", groups])
        seconds, ess, sd = map(float, printed.split())
        yield [f"{groups:,}", seconds, memory, ess, f"{sd:.3f}"]


def main():
    def extend(parser):
        parser.add_argument("--large", action="store_true")
        parser.add_argument("--agreement", action="store_true")
        parser.add_argument("--groups", type=int, help="fit one simulated panel of this size")

    arguments = options(__doc__, extend)
    if arguments.groups:
        return fit_simulated(arguments.groups)
    if arguments.large:
        header = ["Groups of 5 rows", "Seconds", "Peak GB", "Smallest ESS", "Estimate of the sd, 1"]
        return report("A probit panel with a random intercept", header, list(sizes(arguments)))
    if not shutil.which("Rscript"):
        raise SystemExit("This needs R with the package ordinal, which is r-cran-ordinal in Debian.")
    if arguments.agreement:
        return agreement(arguments)
    report("Effective draws a second", ["Panel", "Sampler", "ordqr", "NUTS", "Ratio"], list(rates(arguments)))
    header = ["Panel", "ordqr, the posterior", "clmm, the estimate alone", "Ratio"]
    return report("Seconds for a whole process", header, list(waits(arguments)))


if __name__ == "__main__":
    main()
