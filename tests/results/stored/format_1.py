"""Made format_1.nc and the figures in format_1.json, with `python -m tests.results.stored.format_1`.

Once format 1 is released, neither may be written again: they stand for the files that users hold.
"""

import json
from pathlib import Path

import ordqr_jax as oq
from tests.results.survey import FORMULA, LEVELS, QUANTILES, survey

FILE = Path(__file__).with_suffix(".nc")


def figures(fit):
    return {
        "means": fit.summary()["mean"].tolist(),
        "effects": fit.effects({"year": "year + 1"}, where="town == 1")["mean"].tolist(),
        "predictions": fit.predict(survey(2, seed=1))["mean"].to_numpy().ravel().tolist(),
        "evidence": fit.log_marginal_likelihood()["estimate"].tolist(),
    }


if __name__ == "__main__":
    sampler = oq.Sampler(chains=2, draws=100)
    fit = oq.fit(FORMULA, survey(), oq.Quantile(QUANTILES), levels=LEVELS, weights="n", sampler=sampler)
    fit.save(FILE)
    FILE.with_suffix(".json").write_text(json.dumps(figures(fit), indent=1) + "\n")
