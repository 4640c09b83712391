"""Uses every dependency once, through the product, on tiny problems. `make test-lowest` runs it."""

import subprocess
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import numpy as np
import pandas as pd

import ordqr_jax as oq

DESIGN = {"rows": 150, "coefficients": [1, -1], "cutpoints": [-1, 1], "error": "normal"}
FORMULA = "y ~ x1 + x2"
DATA = oq.simulate(DESIGN)


def command(*arguments: object) -> str:
    line = [sys.executable, "-m", "ordqr_jax", *map(str, arguments)]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True).stdout


def imports(folder: Path) -> None:
    for module in walk_packages(oq.__path__, "ordqr_jax."):
        if not module.name.endswith("__main__"):
            import_module(module.name)


def samplers(folder: Path) -> None:
    usual = oq.fit(FORMULA, DATA, oq.Probit()).summary()
    for method in ("gibbs", "hmc", "nuts"):
        sampler = oq.Sampler(method, chains=2, draws=500)
        summary = oq.fit(FORMULA, DATA, oq.Probit(), sampler=sampler).summary()
        assert np.all(abs(summary["mean"] - usual["mean"]) < usual["sd"]), method


def results(folder: Path) -> None:
    fit = oq.fit(FORMULA, DATA, oq.Quantile(0.5))
    fit.loo()
    fit.to_datatree()
    oq.table(fit).save(folder / "table.docx")
    fit.save(folder / "fit.nc")
    pd.testing.assert_frame_equal(oq.load(folder / "fit.nc").summary(), fit.summary())


def files(folder: Path) -> None:
    import pyreadstat
    import rdata

    DATA.assign(note="déjà vu, naïve café").to_csv(folder / "data.csv", index=False, encoding="cp1252")
    DATA.to_parquet(folder / "data.parquet")
    DATA.to_stata(folder / "data.dta", write_index=False)
    DATA.to_excel(folder / "data.xlsx", index=False)
    pyreadstat.write_sav(DATA, str(folder / "data.sav"))
    rdata.write_rds(folder / "data.rds", DATA)
    expected = oq.fit(FORMULA, DATA).summary()
    for path in folder.iterdir():
        summary = oq.fit(FORMULA, path).summary()
        assert np.all(abs(summary["mean"] - expected["mean"]) < 0.2 * expected["sd"]), path.name


def commands(folder: Path) -> None:
    DATA.to_csv(folder / "data.csv", index=False)
    assert "study" in command("--help")
    assert "x1" in command("fit", folder / "data.csv", FORMULA, "--out", folder / "fit")


def studies(folder: Path) -> None:
    from distributed import Client, LocalCluster

    estimators = [{}, {"model": {"kind": "continuous_quantile"}}]
    config = {"replications": 2, "chunk": 2, "design": DESIGN, "estimator": estimators}
    here = oq.study(config, folder / "here")
    here.plot().savefig(folder / "plot.png")
    page = "127.0.0.1:0"
    settings = {"dashboard_address": page, "worker_dashboard_address": page, "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **settings) as cluster,
        Client(cluster) as client,
    ):
        there = oq.study(config, folder / "there", client=client)
        assert all("status" in worker for worker in client.scheduler_info(n_workers=-1)["workers"].values())
    pd.testing.assert_frame_equal(here.table, there.table)


CHECKS = [imports, samplers, results, files, commands, studies]

if __name__ == "__main__":
    warnings.simplefilter("ignore", oq.FitWarning)
    chosen = [check for check in CHECKS if check.__name__ in sys.argv[1:]] or CHECKS
    for check in chosen:
        with tempfile.TemporaryDirectory() as name:
            check(Path(name))
        print(f"{check.__name__}: ok", flush=True)
    print(f"{len(chosen)} passed, 0 failed")
