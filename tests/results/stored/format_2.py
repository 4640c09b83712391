"""Made format_2.nc and the figures in format_2.json, with `python -m tests.results.stored.format_2`.

Once format 2 is released, neither may be written again: they stand for the files that users hold.
"""

import json
from pathlib import Path

import numpy as np

import ordqr_jax as oq
from tests.results.stored.format_1 import figures
from tests.results.survey import FORMULA, LEVELS, QUANTILES, survey

FILE = Path(__file__).with_suffix(".nc")
# Set by hand, since this sampler has none.
DIVERGENCES = [2, 0]


def table():
    data = survey(120).astype({"year": float}).rename(index="case {}".format)
    data.loc[["case 0", "case 9"], "year"] = np.nan
    return data


if __name__ == "__main__":
    options = {
        "levels": LEVELS,
        "weights": "n",
        "scale": "~ band",
        "sampler": oq.Sampler(chains=2, draws=100),
    }
    fit = oq.fit(FORMULA, table(), oq.Quantile(QUANTILES), **options)
    fit._posterior.run.divergences = np.array(DIVERGENCES)
    fit.save(FILE)
    FILE.with_suffix(".json").write_text(json.dumps(figures(fit), indent=1) + "\n")
