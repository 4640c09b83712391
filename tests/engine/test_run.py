import re

import jax
import numpy as np
import pytest
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._engine.compiled import batch as batching
from ordqr_jax._engine.compiled import programs, stepper
from ordqr_jax._engine.compiled.run import run
from ordqr_jax._engine.pilot import pareto_k
from ordqr_jax._engine.prepare import find_method, prepare
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Data, Layout
from tests import oracle

X, Y = oracle.tiny_data()
MODEL = build_model(oq.Quantile(), Layout(("y",), (("a", "b"),), (3,)), oq.Prior())
LEVELS = (0.2, 0.5, 0.8)
SAMPLER = oq.Sampler(draws=1000)


def problems(levels=LEVELS, sampler=SAMPLER, x=X, y=Y, weights=None, prior=oq.Prior()):  # noqa: B008
    weights = np.ones(len(y)) if weights is None else weights
    return prepare(MODEL, Data((x[None],), y[None, :, None], weights[None]), levels, prior, sampler)


@pytest.fixture(scope="module")
def sweep():
    return run(problems(), SAMPLER, seed=0)


def test_a_sweep_compiles_once_whatever_its_levels_priors_and_data(monkeypatch):
    import chex

    for name in ("tune", "start", "advance"):
        monkeypatch.setattr(programs, name, chex.assert_max_traces(getattr(programs, name), n=1))
    chex.clear_trace_counter()
    sampler = oq.Sampler("independence", draws=500)
    first = run(problems(np.linspace(0.1, 0.9, 9), sampler), sampler, seed=0)
    x, y = oracle.tiny_data(seed=1)
    second = run(
        problems(np.linspace(0.2, 0.8, 9), sampler, x, y, prior=oq.Prior(beta_mean=0)), sampler, seed=1
    )
    assert first.timings.compile > 0
    assert second.timings.compile == 0


def test_a_chain_does_not_depend_on_the_rest_of_the_batch_or_on_segments(sweep, monkeypatch):
    monkeypatch.setattr(stepper, "_SEGMENT_DRAWS", 256)
    sampler = oq.Sampler(chains=3, draws=700)
    alone = run(problems([0.5], sampler), sampler, seed=0)
    np.testing.assert_allclose(alone.draws[0], sweep.draws[1, :3, :700], rtol=1e-4, atol=1e-4)


def test_chains_and_seeds_differ(sweep):
    again = run(problems(), SAMPLER, seed=2**40)
    series = np.concatenate([sweep.draws, again.draws])[..., 0].reshape(-1, 1000)
    assert np.abs(np.corrcoef(series) - np.eye(len(series))).max() < 0.3


def test_ctrl_c_returns_the_draws_so_far(sweep):
    def interrupt(share):
        raise KeyboardInterrupt

    partial = run(problems(), oq.Sampler(draws=100_000), seed=0, progress=interrupt)
    assert partial.interrupted
    assert 1000 < partial.draws.shape[2] < 100_000
    np.testing.assert_array_equal(partial.draws[:, :, :1000], sweep.draws)


def test_only_the_problems_whose_pilot_fails_go_to_hmc(sweep, monkeypatch):
    monkeypatch.setattr("ordqr_jax._engine.compiled.run.run_pilot", _failing_at(1))
    mixed = run(problems(), SAMPLER, seed=0)
    assert mixed.methods == ("independence", "hmc", "independence")
    np.testing.assert_array_equal(mixed.draws[::2], sweep.draws[::2])
    gap = mixed.draws[1].mean((0, 1)) - sweep.draws[1].mean((0, 1))
    assert np.all(np.abs(gap) < 4 * sweep.draws[1].std((0, 1)) * (2 / 1000) ** 0.5)


def _failing_at(problem):
    from ordqr_jax._engine.pilot import run_pilot

    def pilot(*arguments):
        result = run_pilot(*arguments)
        result.efficiency[problem] = 0.01
        return result

    return pilot


def test_a_run_past_the_memory_budget_is_refused_before_it_starts():
    sampler = oq.Sampler(chains=100_000, draws=100_000)
    with pytest.raises(oq.InputError, match=r"GB.*Lower sampler\.chains"):
        run(problems(sampler=sampler), sampler, seed=0)


def test_equal_rows_merge_into_weights_and_gibbs_repeats_them():
    repeated = problems(x=np.repeat(X, 3, axis=0), y=np.repeat(Y, 3))
    assert repeated.n_rows == len(Y)
    np.testing.assert_array_equal(repeated.problem.counts[0], 3 * np.bincount(Y))
    assert problems(sampler=oq.Sampler("gibbs"), weights=np.full(len(Y), 3.0)).n_rows == 3 * len(Y)
    with pytest.raises(oq.InputError, match="whole-number weights"):
        problems(sampler=oq.Sampler("gibbs"), weights=np.full(len(Y), 0.5))


def test_large_weights_and_the_option_give_float64_rows():
    assert problems().problem.rows.x.dtype == np.float32
    assert problems(weights=np.full(len(Y), 1e5)).problem.rows.x.dtype == np.float64
    assert problems(sampler=oq.Sampler(precision="float64")).problem.rows.x.dtype == np.float64


def test_pareto_k_finds_the_shape_of_a_known_tail():
    shapes = np.array([0.0, 0.5, 1.0])
    weights = stats.genpareto.rvs(shapes[:, None], size=(3, 100_000), random_state=0)
    assert np.all(np.abs(pareto_k(weights) - shapes) < 4 * (1 + shapes) / (3 * 100_000**0.5) ** 0.5)


@pytest.mark.parametrize("name", ["independence", "hmc", "nuts", "gibbs"])
def test_every_program_lowers_for_cuda_without_a_host_callback(name):
    batch, method = problems(sampler=oq.Sampler(name)), find_method(MODEL, name)
    shape, index = batching.Plan(width=3, groups=1), np.arange(3)

    def whole(items, seed):
        def call(function, static, *arguments):
            return batching.chunk_function(function, (MODEL, method, *static), shape)(*arguments)

        items = (*items, call(programs.tune, (batch.n_rows,), items, index, None, seed)[2])
        states = call(programs.start, (), items, index, index, seed)
        return call(programs.advance, (2,), items, index, (index, states), (seed, 0, 2, 0))[1]

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(whole), platforms=["cuda"])((batch.problem, batch.streams), 0)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
