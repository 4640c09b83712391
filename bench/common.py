"""What the benchmarks share. Each prints one Markdown table of figures measured side by side in that run."""

import argparse
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
EDUCATION_FORMULA = (
    "dep_edu_level ~ sqrt(fam_income) + mother_educ + father_educ + mother_work + female + black"
    " + urban + south + age_cohort_2 + age_cohort_3 + age_cohort_4"
)


def options(description, extend=None):
    """The flags of every benchmark. `extend(parser)` adds a script's own."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("--data", type=Path, default=default, help="the folder of real data sets")
    parser.add_argument("--quick", action="store_true", help="only check that the benchmark runs")
    parser.add_argument(
        "--release", type=Path, help="a checkout of an earlier release, to measure beside this"
    )
    if extend:
        extend(parser)
    return parser.parse_args()


def data_file(arguments, name):
    path = arguments.data / name
    if not path.exists():
        raise SystemExit(f"{path} is missing. docs/performance.md says where to get it; then pass --data.")
    return path


def education(arguments):
    """The education data and its formula."""
    import pandas as pd

    return pd.read_csv(data_file(arguments, "educational_attainment.csv")), EDUCATION_FORMULA


def measure(command, folder=None, **environment):
    """Run a process to its end. Gives its seconds, its peak memory in GB, and what it printed."""
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, cwd=folder, env=os.environ | environment
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"This failed: {command}")
    return time.perf_counter() - began, peak_bytes(usage) / 1e9, output


def peak_bytes(usage=None):
    """The peak memory in a child's resource usage, or else this process's. Only macOS counts it in bytes."""
    import resource

    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def smallest_ess(draws, method="bulk"):
    """The smallest ESS of (chains, draws, parameters), by ArviZ for us and our peers alike."""
    from arviz_stats.base import array_stats

    options = {"method": method, "prob": (0.05, 0.95) if method == "tail" else None}
    return float(np.min(array_stats.ess(np.asarray(draws, float), chain_axis=0, draw_axis=1, **options)))


def timed_fit(*arguments, **settings):
    """`oq.fit`, as (draws by quantile, chain, draw and parameter; their names; seconds without compilation).

    The seconds cover all the work that yields draws: mode, pilot, warm-up and sampling.
    """
    import ordqr_jax as oq

    posterior = oq.fit(*arguments, progress=False, **settings)._posterior
    return posterior.run.draws, posterior.model.names, posterior.run.timings.sample


def report(title, header, rows):
    from importlib.util import find_spec

    device = "cpu"
    if find_spec("jax_plugins"):
        import jax

        device = jax.devices()[0].device_kind
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    print(f"\n{title}")
    print(f"Device: {device}; {cpu}, {CORES} cores; ", end="")
    print(f"Python {platform.python_version()}, jax {version('jax')}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
