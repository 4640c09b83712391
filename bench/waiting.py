"""How long a person waits for `oq.fit(...).summary()` at default settings, beside maximum likelihood.

The peer is statsmodels' `OrderedModel` by BFGS, with its summary. Whole processes are also set beside a
NumPyro script (peers.py) that reaches our ESS from a ready design matrix. Times are medians.
"""

import json
import math
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import CORES, EDUCATION_FORMULA, data_file, measure, options, report

# Each has other columns, other rows and another outcome than the last.
FORMULAS = [
    ("educational_attainment.csv", EDUCATION_FORMULA.replace("sqrt(fam_income)", "fam_income"), 3923),
    ("nhanes.csv", "y ~ age10 + male + race + poverty", 1500),
    ("tvsfp.csv", "y ~ thkspre + cc + tv", 1600),
    ("educational_attainment.csv", "dep_edu_level ~ mother_educ + female + black", 1000),
    ("policy_opinion.csv", "y ~ EmpCat + IncomeCat + Bachelors + Computers + White", 1164),
    ("nhanes.csv", "y ~ age10 + male + race + poverty + bmi5 + college + active", 4000),
    ("schizophrenia.csv", "y ~ TxDrug + SqrtWeek + TxSWeek", 1603),
    ("educational_attainment.csv", "dep_edu_level ~ fam_income + father_educ + urban + south", 2500),
]
# Factors with rare categories, whose posteriors are far from normal.
HARD_FORMULAS = [
    ("educational_attainment.csv", "dep_edu_level ~ C(mother_educ) + female + black", 3923),
    ("anes96.csv", "PID ~ C(selfLR) + C(educ) + C(income) + age", 944),
    ("educational_attainment.csv", "dep_edu_level ~ C(mother_educ) + C(father_educ) + female", 2000),
]
OURS = "import ordqr_jax as oq, pandas as pd; print(oq.fit({1!r}, pd.read_csv({0!r})).summary())"
THEIRS = """
import pandas as pd
from statsmodels.miscmodels.ordinal_model import OrderedModel
print(OrderedModel.from_formula({1!r}, pd.read_csv({0!r})).fit(method="bfgs", disp=False).summary())
"""


def seconds(function, *arguments, **settings):
    began = time.perf_counter()
    result = function(*arguments, **settings)
    return time.perf_counter() - began, result


def next_formulas(arguments):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    import ordqr_jax as oq

    def theirs(formula, table):
        return str(OrderedModel.from_formula(formula, table).fit(method="bfgs", disp=False).summary())

    def ours(formula, table, model):
        str((fit := oq.fit(formula, table, model, progress=False)).summary())
        return fit

    models, runs, after = {"the median (the default)": oq.Quantile(), "probit": oq.Probit()}, {}, []
    for number, case in enumerate(FORMULAS[:3] if arguments.quick else FORMULAS + HARD_FORMULAS):
        file, formula, rows = case
        table = pd.read_csv(data_file(arguments, file))[:rows]
        peer = seconds(theirs, formula, table)[0]
        for name, model in models.items():
            # BLAS's threads spin for a while after statsmodels has used them.
            time.sleep(0.2)
            took, fit = seconds(ours, formula, table, model)
            # The first formula pays for each side's lazy imports, and belongs to the whole process.
            if number:
                key = name + ", with rare categories" * (case in HARD_FORMULAS)
                runs.setdefault(key, []).append((took, peer, took / peer, fit.summary()["ess_bulk"].min()))
            if model.kind == "quantile" and case in FORMULAS:
                steps = fit.effects, fit.predict, fit.dic, fit.log_marginal_likelihood
                after.append([seconds(step)[0] for step in steps])
    table = [
        [name, *np.median(own, axis=0)[:3], np.max(own, axis=0)[2], np.min(own, axis=0)[3]]
        for name, own in runs.items()
    ]
    header = ["Model", "Ours, s", "statsmodels, s", "Ours over theirs", "At worst", "Smallest ESS"]
    report("The next formula in a process", header, table)
    header = ["effects of every covariate", "predict", "dic", "evidence"]
    report("Seconds after that fit", header, [np.median(after[1:], axis=0).tolist()])


def processes(arguments):
    from ordqr_jax._data import build_design

    file, formula, _ = FORMULAS[0]
    path = str(data_file(arguments, file))
    outcome, rounds, draws = build_design([formula], path).outcomes[0], [], None
    for _ in range(1 if arguments.quick else 3):
        with tempfile.TemporaryDirectory() as name:
            python, case = [sys.executable, "-W", "ignore"], Path(name) / "case.npz"
            ours = [
                measure([*python, "-c", OURS.format(path, formula)], XDG_CACHE_HOME=name)[0] for _ in range(2)
            ]
            theirs = measure([*python, "-c", THEIRS.format(path, formula)])[0]
            command = [*python, "-m", "ordqr_jax", "fit", path, formula, "--json"]
            took, _, output = [measure(command, XDG_CACHE_HOME=name) for _ in range(2)][1]
            ess = min(parameter["ess_bulk"] for parameter in json.loads(output)["fits"][0]["parameters"])
            np.savez(case, x=outcome.x, y=outcome.codes, beta_var=1e4, delta_var=25.0)
            script = [*python, Path(__file__).with_name("peers.py"), case, "--warmup", 300, "--draws"]
            draws = draws or math.ceil(2000 * ess / json.loads(measure([*script, 2000])[2])[0][0]["ess"])
            rounds.append((*ours, took, theirs, measure([*script, draws])[0]))
    first, second, command, theirs, numpyro = np.median(rounds, axis=0).tolist()
    rows = [
        [name, took, took / theirs, took / numpyro]
        for name, took in [
            ("The very first Python process", first),
            ("A second Python process", second),
            ("`ordqr fit`, with evidence and DIC, second run", command),
            ("statsmodels", theirs),
            (f"The NumPyro script, {CORES} chains of {draws:,}", numpyro),
        ]
    ]
    report(
        "Whole processes, education data", ["Program", "Seconds", "Over statsmodels", "Over NumPyro"], rows
    )
    return numpyro


def multivariate(arguments, numpyro):
    from multivariate_data import simulate

    rng, rows = np.random.default_rng(0), []
    for outcomes in [3] if arguments.quick else [3, 5]:
        coefficients, correlation = rng.normal(0.3, 0.4, (outcomes, 4)), 0.4 + 0.6 * np.eye(outcomes)
        formulas, table, _ = simulate(
            rng.normal(size=(1000, 3)), coefficients, [[0.8, 0.8]] * outcomes, correlation, rng
        )
        with tempfile.TemporaryDirectory() as name:
            table.to_csv(path := Path(name) / "table.csv", index=False)
            command = [sys.executable, "-m", "ordqr_jax", "fit", path, *formulas, "--json", "--timings"]
            took, _, output = measure(command, XDG_CACHE_HOME=name)
        result = json.loads(output)
        compiling = result["seconds"]["compile"]
        rows.append([outcomes, result["fits"][0]["method"], compiling, compiling / numpyro, took])
    header = ["Outcomes", "Sampler", "Seconds compiling", "Over the NumPyro script", "Whole command, s"]
    report("The multivariate probit's first fit, 1,000 rows", header, rows)


def main():
    arguments = options(
        __doc__, lambda parser: parser.add_argument("--only", choices=["formulas", "processes"])
    )
    warnings.simplefilter("ignore")
    if arguments.only != "processes":
        next_formulas(arguments)
    if arguments.only != "formulas":
        multivariate(arguments, processes(arguments))


if __name__ == "__main__":
    main()
