"""Makes peer_margins.json from the package marginaleffects, on statsmodels' ordered logit.

Run it as a script where both are installed. It does not use ordqr_jax.
Version 0.6.1 needs polars below 2.
"""

import json
from importlib.metadata import version
from pathlib import Path

FORMULA = "PID ~ selfLR * vote + age + I(age**2 / 100)"
FILE = Path(__file__).with_suffix(".json")

if __name__ == "__main__":
    import marginaleffects as me
    import pandas as pd
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    data = pd.read_csv(Path(__file__).parents[3] / "ordqr_jax" / "anes96.csv").astype(
        {"selfLR": float, "age": float}
    )
    fit = OrderedModel.from_formula(FORMULA, data, distr="logit").fit(
        method="bfgs", maxiter=1000, gtol=1e-8, disp=False
    )
    tables = {
        # At the default step, rounding puts these standard errors up to a quarter off the analytic ones.
        "slope_age": (me.avg_slopes(fit, variables="age", eps=0.1), []),
        "slope_vote": (me.avg_slopes(fit, variables="vote"), []),
        "slope_by": (me.avg_slopes(fit, variables="selfLR", by="vote"), ["vote"]),
        "effect": (me.avg_comparisons(fit, variables={"age": [30, 60]}), []),
        "curve": (
            me.avg_predictions(fit, variables={"selfLR": [2, 6]}, by=["selfLR", "vote"]),
            ["selfLR", "vote"],
        ),
    }
    found = {"version": version("marginaleffects")}
    found["beta"] = fit.params.iloc[:-6].to_dict()
    found["cutpoints"] = fit.model.transform_threshold_params(fit.params)[1:-1].tolist()
    for name, (table, keys) in tables.items():
        found[name] = table.sort([*keys, "group"])[["estimate", "std_error"]].to_dict(as_series=False)
    FILE.write_text(json.dumps(found) + "\n")
