"""One small fit of each kind of model and sampler, and the figures of it that must not drift.

`release/` holds each as the first release saved it, and `release.json` what that release computed from them.
`draws.json` holds today's seeded summaries. After a change that is meant to alter the random draws, record
it again with `python -m tests.pins.cases`.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ordqr_jax as oq

HERE = Path(__file__).parent
FIXED = {"fixed_cutpoints": (0, 2)}
ESTIMATES = ["mean", "sd", "lower", "upper"]
CASES = {
    "quantile": (oq.Quantile([0.25, 0.5]), "independence", {}),
    "quantile_hmc": (oq.Quantile(0.5), "hmc", {}),
    "quantile_gibbs": (oq.Quantile(0.5), "gibbs", {}),
    "quantile_fixed": (oq.Quantile(0.5, **FIXED), "gibbs", {}),
    "probit": (oq.Probit(), "gibbs", {}),
    "probit_fixed": (oq.Probit(**FIXED), "independence", {}),
    "logit": (oq.Logit(), "independence", {}),
    "student_t": (oq.StudentT(5), "independence", {}),
    "penalised": (oq.Quantile(0.5), "auto", {"penalty": "lasso"}),
    "borps": (oq.Borps(0.5), "independence", {}),
    "composite": (oq.Composite(3), "gibbs", {}),
    "multivariate": (oq.MultivariateProbit(), "gibbs", {}),
    "multivariate_fixed": (oq.MultivariateProbit(**FIXED), "gibbs", {}),
}


def table():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=80), rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 80).T
    y, w = (np.digitize(x + error, [-1, 0, 1]) for error in errors)
    return pd.DataFrame({"x": x, "y": y, "w": w})


def fit(name):
    model, method, prior = CASES[name]
    formula = ["y ~ x", "w ~ x"] if name.startswith("multivariate") else "y ~ x"
    # Gibbs sweeps amplify the last digit, in which processors differ, so their chains are kept short.
    lengths = {"warmup": 4, "draws": 10} if method == "gibbs" else {"draws": 100}
    sampler = oq.Sampler(method, chains=2, precision="float64", **lengths)
    # The first defaults never change, so a pin does not move with today's.
    prior = oq.Prior(**prior, **{"defaults": 1} if "defaults" in oq.Prior.model_fields else {})
    with warnings.catch_warnings(action="ignore"):
        return oq.fit(formula, table(), model, prior=prior, sampler=sampler, progress=False)


def seeded_summary(name):
    # R-hat is left out, because rounding decides which of the two middle draws is nearer the median.
    return fit(name).summary()[ESTIMATES].to_numpy().tolist()


def figures(result):
    """What is computed from the draws alone, and from the prior that they were made with."""
    found = {
        "summary": result.summary()[[*ESTIMATES, "ess_bulk", "r_hat"]].to_numpy().tolist(),
        "dic": result.dic().to_numpy().tolist(),
        "effects": result.effects({"x": "x + 1"}).to_numpy().tolist(),
        "predict": result.predict(table()[:2]).to_numpy().tolist(),
    }
    try:
        found["evidence"] = result.log_marginal_likelihood().to_numpy().tolist()
    except oq.InputError:
        found["evidence"] = None
    return found


if __name__ == "__main__":
    recorded = json.loads((HERE / "draws.json").read_text())
    recorded |= {name: seeded_summary(name) for name in sys.argv[1:] or CASES}
    (HERE / "draws.json").write_text(json.dumps(recorded) + "\n")
