"""Inefficiency factors (draws / bulk ESS) of the probit samplers on the education data.

This repeats Figure 3 of Jeliazkov, Graves and Kutzbach (2008), and adds Algorithm 1 and the fast path. Each
sampler is judged on the parameters it draws. The last column converts its draws to unit variance, and gives
the furthest that a mean is from the fast path's. The default priors are used, which are weak.
"""

import warnings

import numpy as np
from common import EDUCATION_FORMULA, data_file, options, report

import ordqr_jax as oq

RUNS = {
    "fast path, variance 1": (oq.Probit(), "independence"),
    "Algorithm 1, variance 1": (oq.Probit(), "albert_chib"),
    "Algorithm 2, variance 1": (oq.Probit(), "tailored"),
    "Algorithm 3, first and last fixed": (oq.Probit(fixed_cutpoints=(0, 1)), "free_variance"),
    "Algorithm 3, first and second fixed": (
        oq.Probit(fixed_cutpoints=(0, 1), anchor="first_second"),
        "free_variance",
    ),
}


def main():
    arguments = options(__doc__)
    data = data_file(arguments, "educational_attainment.csv")
    draws = 500 if arguments.quick else 10_000
    # The table shows which runs mix badly.
    warnings.simplefilter("ignore", oq.FitWarning)
    rows, reference = [], None
    for label, (model, method) in RUNS.items():
        sampler = oq.Sampler(method, draws=draws, warmup=draws // 10)
        fit = oq.fit(EDUCATION_FORMULA, data, model, sampler=sampler, progress=False)
        table, unit = fit.summary(), oq.convert(fit, oq.Probit())
        reference = unit if reference is None else reference
        factors = table["inefficiency"][~table.index.str.startswith("cutpoint")]
        distance = ((unit.mean() - reference.mean()).abs() / reference.std()).max()
        spread = np.quantile(factors, [0, 0.5, 1]).tolist()
        rows.append([label, *spread, factors.idxmax(), table["acceptance"].iloc[0], distance])
    header = ["sampler", "least", "median", "most", "worst mixing", "acceptance", "sds from the fast path"]
    report(f"Inefficiency factors, education data, 4 chains of {draws:,} draws", header, rows)


if __name__ == "__main__":
    main()
