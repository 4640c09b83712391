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
    import ordqr_jax._engine.compiled.forks
    forked(work), work(), forked(work)
else:
    forked(own_jax_first), jax.numpy.ones(2).block_until_ready(), forked(work)
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
@pytest.mark.parametrize("started_by", ["ours", pytest.param("the user's", marks=pytest.mark.slow)])
def test_a_fork_works_before_jax_starts_and_is_refused_after(started_by):
    done = subprocess.run([sys.executable, "-c", SCRIPT, started_by], capture_output=True, text=True)
    assert done.stdout.split() == ["2.0", "refused"], done.stderr
