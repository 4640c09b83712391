"""Inefficiency factors (draws / bulk ESS) of the multivariate probit's samplers on a copy of the voter study.

This repeats Figure 4 of Jeliazkov, Graves and Kutzbach (2008) on data simulated from their Table 2, and adds
the fast path. Each sampler is judged on the parameters it reports. The last columns rescale its draws to unit
variances, and give the furthest that a mean is from the truth and from the fast path's, in posterior sds.
"""

import warnings

import numpy as np
import pandas as pd
from common import options, peak_bytes, report
from multivariate_data import voters

import ordqr_jax as oq

RUNS = {
    "fast path, variances 1": (oq.MultivariateProbit(), "auto"),
    "Algorithm 5, variances 1": (oq.MultivariateProbit(), "gibbs"),
    "Algorithm 6, first and last fixed": (oq.MultivariateProbit(fixed_cutpoints=(0, 1)), "gibbs"),
    "Algorithm 6, first and second fixed": (
        oq.MultivariateProbit(fixed_cutpoints=(0, 1), anchor="first_second"),
        "gibbs",
    ),
}


def rescaled(fit):
    """The draws of the coefficients over their error's sd, and of the correlations."""
    posterior = fit._posterior
    draws = pd.DataFrame(np.concatenate(posterior.run.draws[0]), columns=posterior.model.names)
    names = [*posterior.model.blocks["beta"], *posterior.model.blocks["rho"]]
    return pd.DataFrame({name: draws[name] / draws.get(name.split("|")[0] + "|sigma", 1) for name in names})


def main():
    quick = options(__doc__).quick
    formulas, table, truth = voters(1000 if quick else 6050)
    draws = 250 if quick else 2500
    # The table shows which runs mix badly.
    warnings.simplefilter("ignore", oq.FitWarning)
    rows, peaks, reference = [], [], None
    for label, (model, method) in RUNS.items():
        fit = oq.fit(formulas, table, model, sampler=oq.Sampler(method, draws=draws), progress=False)
        summary, unit = fit.summary(), rescaled(fit)
        peaks.append(peak_bytes() / 1e9)
        reference = unit if reference is None else reference
        factors = summary["inefficiency"][~summary.index.str.contains("cutpoint")]
        distances = [((unit.mean() - other) / unit.std()).abs().max() for other in (truth, reference.mean())]
        rate = summary["ess_bulk"].min() / fit._posterior.run.timings.sample
        rows.append([label, *np.quantile(factors, [0, 0.5, 1]).tolist(), factors.idxmax(), rate, *distances])
    header = ["sampler", "least", "median", "most", "worst mixing", "smallest ESS a second"]
    header += ["sds from the truth", "sds from the fast path"]
    report(
        f"Inefficiency factors, {len(table):,} simulated voters, 4 chains of {draws:,} draws", header, rows
    )
    print(f"\nPeak GB: {peaks[0]:.2f} for the first fit, {peaks[-1]:.2f} in all")


if __name__ == "__main__":
    main()
