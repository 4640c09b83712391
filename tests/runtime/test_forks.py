import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, sys
import jax, numpy as np

def doubled(item, lane, common):
    return 2 * item

def work():
    from ordqr_jax import InputError
    from ordqr_jax._engine.compiled.batch import Plan, map_lanes
    try:
        return map_lanes(doubled, (), np.ones(1), np.arange(1), shape=Plan(1, 1)).item()
    except InputError as error:
        return '"spawn"' in str(error) and "refused"

def own_jax_first():
    jax.numpy.ones(2).block_until_ready()
    return work()

def forked(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(function).get(timeout=120), flush=True)

if sys.argv[1] == "ours":
    import ordqr_jax._runtime.forks
    forked(work), work(), forked(work)
else:
    forked(own_jax_first), jax.numpy.ones(2).block_until_ready(), forked(work)
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
@pytest.mark.parametrize("started_by", ["ours", pytest.param("the user's", marks=pytest.mark.slow)])
def test_a_fork_works_before_jax_starts_and_is_refused_after(started_by):
    done = subprocess.run([sys.executable, "-c", SCRIPT, started_by], capture_output=True, text=True)
    assert done.stdout.split() == ["2.0", "refused"], done.stderr


EVERY_WAY_IN = """
import multiprocessing, sys, warnings
import jax
import ordqr_jax as oq
from tests.pins import cases

def generator(key):
    return jax.random.bernoulli(key, shape=(20,)), jax.random.normal(key, (20, 1))

def saved(name):
    return oq.load(cases.HERE / "release" / f"{name}.nc")

def study(**tables):
    design = {"rows": 50, "coefficients": [1], "cutpoints": [0, 2]}
    return oq.study({"replications": 2, "design": design} | tables, sys.argv[1])

WAYS = {
    "gibbs": lambda: cases.fit("quantile_gibbs"),
    "multivariate": lambda: cases.fit("multivariate"),
    "borps": lambda: cases.fit("borps"),
    "penalised": lambda: cases.fit("penalised"),
    "chib": lambda: saved("probit").log_marginal_likelihood("chib"),
    "simulator": lambda: saved("multivariate").dic(),
    "predictions": lambda: saved("composite").predict(),
    "generator": lambda: study(design={"generator": generator}),
    "truth": lambda: study(estimator={"model": {"kind": "borps"}}),
    "numpy": lambda: cases.fit("logit").dic(),
}

def attempt(name):
    try:
        with warnings.catch_warnings(action="ignore"):
            WAYS[name]()
    except oq.InputError as error:
        return "refused" if '"spawn"' in str(error) else str(error)
    return "done"

jax.numpy.ones(2).block_until_ready()
with multiprocessing.get_context("fork").Pool(1) as pool:
    for name in WAYS:
        print(f"{name}={pool.apply_async(attempt, [name]).get(timeout=120)}", flush=True)
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
def test_a_forked_worker_is_refused_all_that_needs_jax_and_nothing_else(tmp_path):
    done = subprocess.run([sys.executable, "-c", EVERY_WAY_IN, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    outcomes = dict(line.split("=", 1) for line in done.stdout.splitlines())
    assert outcomes.pop("numpy") == "done"
    assert set(outcomes.values()) == {"refused"}, outcomes
