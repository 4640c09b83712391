import os
import re
import subprocess
import sys
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._engine.compiled import devices, executables, plan, programs
from ordqr_jax._engine.compiled.run import run
from ordqr_jax._engine.compiled.stepper import work_of
from ordqr_jax._engine.pilot import pareto_k
from ordqr_jax._engine.prepare import find_method, prepare
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Chain, Data, Layout, Method
from tests import oracle
from tests.compilations import compilations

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


def test_a_sweep_compiles_two_programs_whatever_its_quantiles_priors_data_and_names(monkeypatch):
    monkeypatch.setenv("ORDQR_NO_CACHE", "1")
    sampler = oq.Sampler("independence", draws=500)
    first = problems(np.linspace(0.1, 0.9, 9), sampler)
    second = problems(
        np.linspace(0.2, 0.8, 9), sampler, *oracle.tiny_data(seed=1), prior=oq.Prior(beta_mean=0)
    )
    second = second._replace(model=replace(MODEL, layout=Layout(("vote",), (("age", "income"),), (3,))))
    with compilations() as compiled:
        assert run(first, sampler, seed=0).timings.compile > 0
        assert run(second, sampler, seed=1).timings.compile == 0
    assert len(compiled) == 2


def test_a_chain_does_not_depend_on_the_rest_of_the_batch_or_on_segments(sweep, monkeypatch):
    monkeypatch.setattr(plan, "_SEGMENT_DRAWS", 256)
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


class Count(NamedTuple):
    steps: jax.Array
    diverged: jax.Array


@dataclass(frozen=True)
class Counter(Method):
    """Its draws count its steps, and every tenth step diverges."""

    needs_mode: ClassVar[bool] = False

    def chain(self, model, problem, tuning):
        def step(key, state, warming_up):
            draws = jnp.full((1, len(model.names)), state.steps)
            return Count(state.steps + 1, state.steps % 10 == 0), draws, state.steps[None] % 2

        return Chain(lambda key, number: Count(1000 * number, jnp.array(False)), step)


def count(monkeypatch):
    monkeypatch.setattr("ordqr_jax._engine.compiled.run.find_method", lambda *_: Counter())
    monkeypatch.setattr(plan, "_SEGMENT_DRAWS", 16)
    sampler = oq.Sampler("gibbs", chains=7, draws=50, warmup=22)
    result = run(problems(sampler=sampler), sampler, seed=0)
    assert (result.draws == (1000 * np.arange(7)[:, None] + np.arange(22, 72))[..., None]).all()
    assert result.divergences.tolist() == [7 * 5] * 3
    assert result.acceptance.tolist() == [0.5] * 3


def test_draws_and_divergences_are_those_after_the_warm_up(monkeypatch, sweep):
    count(monkeypatch)
    assert sweep.divergences.tolist() == [0, 0, 0]


def as_if_on_gpus(monkeypatch, memory):
    cards = len(jax.local_devices())
    monkeypatch.setattr(devices, "describe", lambda: plan.Device("gpu", cards, cards, memory))
    monkeypatch.setattr(devices, "on_cpu", lambda: False)


def test_a_gpu_runs_a_segment_ahead_on_donated_states(monkeypatch):
    from ordqr_jax._engine.compiled.batch import Chunks

    as_if_on_gpus(monkeypatch, 2e6)
    events, states, launch, fetch = [], [], Chunks.launch, Chunks.fetch

    def launched(self, chunk, common, *state):
        if state and chunk == 0:
            events.append(int(common.first))
            states.append(state[0].steps)
        return launch(self, chunk, common, *state)

    def fetched(self, chunk, results):
        events.extend(["fetch"] * (chunk == 0 and isinstance(results, programs.Output)))
        return fetch(self, chunk, results)

    monkeypatch.setattr(Chunks, "launch", launched)
    monkeypatch.setattr(Chunks, "fetch", fetched)
    count(monkeypatch)
    assert events == [0, 16, 32, "fetch", 48, "fetch", 64, "fetch", "fetch"]
    assert all(state.is_deleted() for state in states[1:])


def test_what_cannot_fit_on_the_card_is_refused(monkeypatch):
    as_if_on_gpus(monkeypatch, 1e3)
    with pytest.raises(oq.InputError, match=r"on a device.*fewer chains"):
        run(problems(), SAMPLER, seed=0)


@pytest.mark.slow
def test_a_gpus_larger_blocks_sample_the_same_posterior(monkeypatch, sweep):
    as_if_on_gpus(monkeypatch, 16e9)
    gap = run(problems(), SAMPLER, seed=1).draws.mean((1, 2)) - sweep.draws.mean((1, 2))
    assert np.all(np.abs(gap) < 4 * sweep.draws.std((1, 2)) * (2 / 1000) ** 0.5)


@pytest.mark.slow
def test_several_devices_share_the_chains():
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "segment_ahead"]
    done = subprocess.run(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def traced_for_a_card(batch, name, chains):
    """The schedule for a 16 GB card, and the two programs that it asks for."""
    method, count = find_method(batch.model, name), len(batch.streams)
    found = plan.schedule(work_of(batch, method, chains, 256), plan.Device("gpu", 1, 1, 16e9), 0)
    static, items, lanes = (batch.model, method), (batch.problem, batch.streams), np.arange(count * chains)
    recipe = executables.Recipe(programs.tune, static, found.tuning)
    tune = executables.trace(recipe, (items, np.arange(count), None, np.int64(0)))
    recipe = executables.Recipe(programs.advance, (*static, found.capacity), found.sampling, programs.start)
    segment = programs.Segment(*np.zeros(4, np.int64))
    return found, tune, executables.trace(recipe, ((*items, tune.out_info[2]), lanes, lanes, segment))


def study(name, sets=3, rows=40, columns=2, spec=oq.Quantile(), prior=oq.Prior(), outcomes=1):  # noqa: B008
    rng, names = np.random.default_rng(0), tuple(f"x{i}" for i in range(columns))
    model = build_model(spec, Layout(tuple("yz"[:outcomes]), (names,) * outcomes, (3,) * outcomes), prior)
    x, y = rng.normal(size=(sets, rows, columns)), rng.integers(3, size=(sets, rows, outcomes))
    data = Data((x,) * outcomes, y, np.ones((1, rows)))
    return prepare(model, data, spec._quantiles, prior, oq.Sampler(name), list(range(sets)))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[(name, {}) for name in ("independence", "hmc", "gibbs")],
        *[
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("nuts", {}),
                ("hmc", {"spec": oq.Composite(), "prior": oq.Prior(penalty="l_half")}),
                ("gibbs", {"spec": oq.Borps(0.5)}),
                ("independence", {"spec": oq.MultivariateProbit(), "outcomes": 2}),
                ("gibbs", {"spec": oq.MultivariateProbit(), "outcomes": 2}),
            ]
        ],
    ],
)
def test_every_program_lowers_for_cuda_without_a_host_callback(name, options):
    batch = study(name, **options)
    with jax.enable_x64(True):
        for traced in traced_for_a_card(batch, name, chains=2)[1:]:
            assert not re.search(
                r"custom_call @\w*callback", traced.lower(lowering_platforms=("cuda",)).as_text()
            )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "columns"), [("gibbs", 3), ("gibbs", 80), ("hmc", 80)])
def test_the_memory_estimate_bounds_xlas_own_analysis(name, columns):
    batch = study(name, sets=16, rows=2000, columns=columns)
    with jax.enable_x64(True):
        found, _, advance = traced_for_a_card(batch, name, chains=4)
        used = advance.lower().compile().memory_analysis()
    total = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    assert total < found.peak_bytes < 6 * total
