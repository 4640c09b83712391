"""`ordqr run` on the education case, from start to exit, beside a NumPyro script that reaches the same ESS.

The script (peers.py) reads a ready design matrix and prints only means and the ESS. Ours also reads the CSV,
and computes every diagnostic, the marginal likelihood, DIC and a covariate effect.
"""

import json
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import CORES, EDUCATION_FORMULA, data_file, education, measure, options, report

from ordqr_jax._data import build_design

CONFIG = """
data = {data}
formula = "{formula}"
prior = {{ beta_cov = 1.0, delta_cov = 0.25 }}
effects = [{{ name = "income", after = {{ fam_income = "fam_income + 10" }} }}]
"""


def main():
    arguments = options(__doc__)
    data = json.dumps(str(data_file(arguments, "educational_attainment.csv").resolve()))
    outcome = build_design([EDUCATION_FORMULA], education(arguments)[0]).outcomes[0]
    rounds, draws = [], None
    for _ in range(1 if arguments.quick else 3):
        with tempfile.TemporaryDirectory() as name:
            config, case = Path(name) / "education.toml", Path(name) / "case.npz"
            config.write_text(CONFIG.format(data=data, formula=EDUCATION_FORMULA))
            np.savez(case, x=outcome.x, y=outcome.codes, beta_var=1.0, delta_var=0.25)
            ours = [sys.executable, "-m", "ordqr_jax", "run", config, "--json"]
            first, _, output = measure(ours, XDG_CACHE_HOME=name)
            second = measure(ours, XDG_CACHE_HOME=name)[0]
            ess = min(parameter["ess_bulk"] for parameter in json.loads(output)["fits"][0]["parameters"])
            script = [sys.executable, Path(__file__).with_name("peers.py"), case, "--warmup", 300, "--draws"]
            if draws is None:
                trial = json.loads(measure([*script, 2000])[2])[0][0]["ess"]
                draws = math.ceil(2000 * ess / trial)
            theirs, _, output = measure([*script, draws])
            rounds.append((first, second, theirs, ess, json.loads(output)[0][0]["ess"]))
    first, second, theirs, ess, their_ess = map(float, np.median(rounds, axis=0))
    rows = [
        [f"NumPyro script, {CORES} chains of {draws:,}", their_ess, theirs, ""],
        ["ordqr run, first run", ess, first, f"{theirs / first:.2f}x"],
        ["ordqr run, second run", ess, second, f"{theirs / second:.2f}x"],
    ]
    report("Whole process, education case", ["Program", "Smallest ESS", "Seconds", "Times as fast"], rows)


if __name__ == "__main__":
    main()
