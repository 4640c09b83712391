"""Clusters that cannot go on. Every port that these tests open is on the loopback address."""

import os
import platform
import subprocess
import sys

import pytest

import ordqr_jax as oq
from ordqr_jax._study import cluster
from tests.study.small import CONFIG


def worker(status, executing=0):
    return {"status": status, "memory_limit": 5e8, "metrics": {"task_counts": {"executing": executing}}}


@pytest.mark.parametrize(
    "workers", [[worker("running")], [worker("paused"), worker("running")], [worker("paused", executing=1)]]
)
def test_only_workers_that_are_all_stuck_end_a_study(workers):
    watch = cluster.Watch()
    for now, seen in [(0, workers), (1e4, workers), (1e4 + 1, [worker("paused")]), (2e4, workers)]:
        watch.look(seen, now)
    watch.look([worker("paused")], 3e4)
    with pytest.raises(oq.InputError, match=r"memory limit of 0.5 GB"):
        watch.look([worker("paused")], 3e4 + 31)


def test_the_first_workers_are_awaited_and_lost_ones_only_for_a_while(capsys):
    watch = cluster.Watch()
    for now in (0, 2, 1e5):
        watch.look([], now)
    assert capsys.readouterr().err.count("Waiting for a worker") == 2
    watch.worked()
    watch.look([], 2e5)
    with pytest.raises(oq.InputError, match="gone for 5 minutes"):
        watch.look([], 2e5 + 301)


def test_a_cluster_whose_worker_has_paused_is_reported(tmp_path, monkeypatch):
    distributed, psutil = map(pytest.importorskip, ["distributed", "psutil"])
    monkeypatch.setattr(cluster, "_PAUSED_SECONDS", 0.2)
    monkeypatch.setattr(cluster, "_LOOK_SECONDS", 0.1)
    ports = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    # This process alone is far over the limit, so the worker inside it pauses at once.
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", memory_limit="10MB", **ports
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        assert {c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"} == {
            "127.0.0.1"
        }
        with pytest.raises(oq.InputError, match="higher --memory-limit"):
            oq.study(CONFIG | {"replications": 10_000}, tmp_path, client=client)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc reads the variable")
def test_a_worker_reuses_freed_memory_under_dasks_setting():
    program = """
import resource
from ordqr_jax._study.cluster import keep_freed_memory

def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * 1_900_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

before = page_faults()
keep_freed_memory()
assert page_faults() < before / 10
"""
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}, check=True
    )
