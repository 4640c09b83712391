"""Studies in processes of their own: killed, out of room, on several devices, and on a cluster."""

import json
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import ordqr_jax as oq
from tests.study.small import CONFIG, TOML

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
REPLICATIONS = 400
LONG = CONFIG | {"replications": REPLICATIONS}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return oq.study(LONG, tmp_path_factory.mktemp("local"), progress=False)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The config, and a cache of compiled programs that the commands share."""
    folder = tmp_path_factory.mktemp("home")
    (folder / "study.toml").write_text(TOML)
    return folder


@pytest.fixture
def start(home, tmp_path):
    started = []

    def start(*flags, prelude="pass", **variables):
        program = f"{prelude}; from ordqr_jax._cli.main import main; main()"
        arguments = [
            "study",
            home / "study.toml",
            "--out",
            tmp_path,
            "--json",
            "--set",
            f"replications={REPLICATIONS}",
        ]
        environment = os.environ | {"XDG_CACHE_HOME": str(home)} | variables
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(
            subprocess.Popen([sys.executable, "-c", program, *arguments, *flags], env=environment, **pipes)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def chunks(folder):
    return len(list(folder.glob("fits/*.parquet")))


def wait_for_chunks(process, folder, count):
    deadline = time.monotonic() + 300
    while chunks(folder) < count:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_prints(process, expected):
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(output)["table"]), expected.table, rtol=1e-6)


def test_kill_interrupt_and_no_room_all_end_in_the_same_table(local, start, tmp_path):
    killed = start()
    wait_for_chunks(killed, tmp_path, 2)
    killed.send_signal(signal.SIGSTOP)
    with pytest.raises(oq.InputError, match="Another process"):
        oq.study(LONG, tmp_path)
    killed.kill()
    killed.wait()

    interrupted = start(prelude="import signal; signal.signal(signal.SIGINT, signal.default_int_handler)")
    wait_for_chunks(interrupted, tmp_path, chunks(tmp_path) + 2)
    interrupted.send_signal(signal.SIGINT)
    errors = interrupted.communicate(timeout=120)[1]
    assert interrupted.returncode == 130 and "resumes" in errors and "Traceback" not in errors

    kept = chunks(tmp_path)
    assert kept < REPLICATIONS / CONFIG["chunk"]
    cramped = start(
        prelude="import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))",
        PYTHONDONTWRITEBYTECODE="1",
    )
    errors = cramped.communicate(timeout=300)[1]
    assert cramped.returncode == 2 and "no room" in errors and "Traceback" not in errors
    assert len(list((tmp_path / "fits").iterdir())) == kept

    pd.testing.assert_frame_equal(oq.study(LONG, tmp_path).table, local.table, check_exact=True)


def test_an_ordinary_study_imports_nothing_heavy(tmp_path):
    design = {"rows": 500, "covariates": "uniform", "intercept": -2, "coefficients": [6], "cutpoints": [0, 2]}
    program = (
        f"import sys, ordqr_jax as oq; oq.study({{'replications': 4, 'design': {design}}}, sys.argv[1]); "
        "print(*{'jax', 'scipy.special', 'xarray', 'matplotlib', 'formulaic'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True).split() == []


@pytest.mark.slow
def test_three_devices_give_the_local_table(start, tmp_path_factory):
    # The default sampler runs in NumPy, and would leave the devices idle.
    sampler = CONFIG["estimator"]["sampler"] | {"method": "gibbs", "precision": "float64", "draws": 4000}
    local = oq.study(CONFIG | {"estimator": {"sampler": sampler}}, tmp_path_factory.mktemp("one"))
    settings = ["replications=20", *(f"estimator.sampler.{key}={value}" for key, value in sampler.items())]
    flags = [part for setting in settings for part in ("--set", setting)]
    prelude = "import jax; assert jax.local_device_count() == 3"
    assert_prints(start(*flags, prelude=prelude, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"), local)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_table(local, start, tmp_path, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=0, protocol="tcp", **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command += ["--no-nanny", "--nthreads", "1", "--local-directory", "."]
        workers = [subprocess.Popen(command, cwd=tmp_path_factory.mktemp("worker")) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            for process in map(pytest.importorskip("psutil").Process, [os.getpid(), workers[0].pid]):
                assert {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"} == {
                    "127.0.0.1"
                }
            running = start("--scheduler", cluster.scheduler_address)
            wait_for_chunks(running, tmp_path, 6)
            workers[0].kill()
            assert chunks(tmp_path) < REPLICATIONS / CONFIG["chunk"]
            assert_prints(running, local)
            assert len(client.nthreads()) == 1

            extended = oq.study(LONG | {"replications": REPLICATIONS + 3}, tmp_path, client=client).fits()
            assert extended.replication.max() == REPLICATIONS + 2
            pd.testing.assert_frame_equal(extended[:-12], local.fits(), rtol=1e-6)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.parametrize("client", ["", 8786])
def test_what_is_no_scheduler_is_refused(client, tmp_path):
    with pytest.raises(oq.InputError, match="The scheduler cannot be"):
        oq.study(CONFIG, tmp_path, client=client)
