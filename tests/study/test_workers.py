import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pandas as pd
import pytest

import ordqr_jax as oq
from ordqr_jax._study import workers
from ordqr_jax._study.workers import Workers


def process_of(parent):
    time.sleep(0.05)
    if parent not in (None, os.getpid()):
        os._exit(1)
    print("noise")
    return os.getpid()


def test_workers_join_in_and_end_with_the_pool():
    with closing(Workers(2)) as pool, ThreadPoolExecutor(2) as threads:
        seen = set()
        for _ in range(600):
            seen |= set(threads.map(lambda _: pool.call(process_of, None), range(2)))
            if len(seen) == 2:
                break
        (child,) = pool._children
        assert seen == {os.getpid(), child.pid}
    assert child.poll() is not None


def a_worker_comes_first(monkeypatch):
    real = Workers.__init__

    def ready(self, count):
        real(self, count)
        self._idle.get()
        self._start()
        self._idle.put(self._idle.get(timeout=60))
        self._idle.put(None)

    monkeypatch.setattr(Workers, "__init__", ready)


def test_a_call_whose_worker_dies_or_fails_is_made_here(monkeypatch):
    a_worker_comes_first(monkeypatch)
    with closing(Workers(1)) as pool:
        assert pool.call(process_of, os.getpid()) == os.getpid()
    with closing(Workers(1)) as pool, pytest.raises(ValueError, match="invalid literal"):
        pool.call(int, "x")


def test_a_study_is_the_same_with_workers_as_without(tmp_path, monkeypatch):
    design = {"rows": 300, "coefficients": [1], "cutpoints": [0, 1]}
    config = {"replications": 6, "chunk": 2, "design": design, "estimator": {"model": {"kind": "probit"}}}
    monkeypatch.setattr("ordqr_jax._study.estimators.n_cores", lambda: 1)
    alone = oq.study(config, tmp_path / "alone", progress=False).fits()
    answers, real = [], workers._ask
    monkeypatch.setattr(workers, "_ask", lambda *request: answers.append(real(*request)) or answers[-1])
    monkeypatch.setattr("ordqr_jax._study.estimators.n_cores", lambda: 2)
    a_worker_comes_first(monkeypatch)
    pd.testing.assert_frame_equal(oq.study(config, tmp_path / "shared", progress=False).fits(), alone)
    assert any(answers)
