import pytest

import ordqr_jax as oq
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Layout
from ordqr_jax._study import estimators


def chunk_size(spec, rows, **prior):
    prior = oq.Prior(**prior)
    model = build_model(spec, Layout(("y",), (("x1", "x2", "x3"),), (4,)), prior)
    return estimators.Bayesian(model, 0.5, prior, oq.Sampler(chains=2)).chunk_size(rows)


@pytest.mark.parametrize("rows", [50, 100, 200, 1000, 100_000])
def test_a_hundred_replications_fill_their_chunks(rows):
    assert 100 % chunk_size(oq.Composite(3), rows, penalty="l_half") == 0


def test_an_accelerator_gets_larger_chunks_as_far_as_memory_allows(monkeypatch):
    assert chunk_size(oq.Quantile(), 300) == 100
    monkeypatch.setattr(estimators, "has_accelerator", lambda: True)
    assert chunk_size(oq.Quantile(), 300) == 1000
    assert chunk_size(oq.Quantile(), 1_000_000) == 2
