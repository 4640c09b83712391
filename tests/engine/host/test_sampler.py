"""The NumPy sampler and its stand-in, against quadrature and against the exact path."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._engine import sampling
from ordqr_jax._engine.host import accuracy, chains, proposals
from ordqr_jax._engine.host import run as host
from ordqr_jax._engine.host.target import Target
from ordqr_jax._engine.prepare import prepare
from ordqr_jax._likelihood.finer import evaluate_finer
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Data, Layout
from tests import oracle

PRIOR = oq.Prior(beta_cov=25.0, delta_cov=1.0)


def problems(x, y, spec, prior=PRIOR, replications=None):
    x, y = (x, y) if replications else (x[None], y[None])
    layout = Layout(("y",), (tuple(map(str, range(x.shape[2]))),), (y.max() + 1,))
    data = Data((x,), y[..., None], np.ones((1, y.shape[1])))
    return prepare(build_model(spec, layout, prior), data, spec._quantiles, prior, oq.Sampler(), replications)


def survey(rows, seed=0, columns=6):
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(rows), rng.normal(size=(rows, columns)), rng.random(rows) < 0.05]
    return x, np.digitize(x @ np.linspace(1, -0.5, columns + 2) + 2 * rng.laplace(size=rows), [0, 2, 2.3, 4])


@pytest.fixture(scope="module")
def tiny():
    x, y = oracle.tiny_data(400)
    return problems(x, y, oq.Quantile(0.4)), oracle.or1(
        x, y, 0.4, 25, 1, [(-0.8, 1.6), (0.5, 2.6), (0.3, 1.5)], 31
    )


@pytest.mark.parametrize("method", ["stand_in", "independence"])
def test_both_paths_match_quadrature_at_a_hundred_thousand_draws(tiny, method):
    result = sampling.run(tiny[0], oq.Sampler(method, draws=25_000), 0)
    assert result.methods == (method,)
    assert np.abs(oracle.z_scores(result.draws[0], tiny[1])).max() < 4


def test_that_check_fails_if_the_reflection_is_left_out_of_the_weights(tiny, monkeypatch):
    monkeypatch.setattr(proposals, "_log_reflection", lambda chance, kept: 0.0)
    result = sampling.run(tiny[0], oq.Sampler(draws=25_000), 0)
    assert np.abs(oracle.z_scores(result.draws[0], tiny[1])).max() > 6


def moved_by_the_stand_in(batch, draws=10_000):
    """Both paths have the same proposals, so the difference of their averages is the stand-in's doing."""
    cheap, exact = (sampling.run(batch, oq.Sampler(m, draws=draws), 0) for m in ("stand_in", "independence"))
    assert set(cheap.methods) == {"stand_in"}
    standard = [
        (result.draws - exact.draws.mean((1, 2), keepdims=True)) / exact.draws.std((1, 2), keepdims=True)
        for result in (cheap, exact)
    ]
    figures = [lambda z: z, lambda z: z**2 / 2**0.5, lambda z: (np.abs(z) > 1.96) / 0.218]
    moves = [(figure(standard[0]) - figure(standard[1])).mean((1, 2)) for figure in figures]
    return np.abs(moves).max() * (4 * draws) ** 0.5


@pytest.mark.parametrize(
    "spec", [oq.Quantile([0.25, 0.5]), oq.Probit(), oq.Logit(fixed_cutpoints=(0, 1))], ids=str
)
def test_the_stand_in_moves_no_figure_by_a_quarter_of_its_monte_carlo_error(spec):
    assert moved_by_the_stand_in(problems(*survey(3000), spec, oq.Prior()), 5000) < 0.25


def test_that_check_fails_if_close_decisions_are_left_to_the_stand_in(monkeypatch):
    monkeypatch.setattr(accuracy, "SHARE_OF_MONTE_CARLO_ERROR", 1e3)
    assert moved_by_the_stand_in(problems(*survey(1500), oq.Quantile(0.25), oq.Prior()), 5000) > 0.25


def prepared(batch, draws=8000):
    return host.prepare(Target(batch.model, batch.problem, batch.streams, 0), draws, exact=False)


@pytest.mark.parametrize(("rows", "quantile"), [(80, 0.5), (600, 0.01), (600, 0.995)])
def test_it_steps_aside_on_small_data_and_at_extreme_quantiles(rows, quantile):
    assert not prepared(problems(*survey(rows), oq.Quantile(quantile))).tuning.accuracy.is_used.any()


def test_it_steps_aside_under_separation():
    x = np.c_[np.ones(60), np.linspace(-1, 1, 60)]
    found = prepared(problems(x, np.digitize(x[:, 1], [-0.3, 0.3]), oq.Quantile(), oq.Prior()))
    assert not found.tuning.accuracy.is_used.any()
    assert not found.pilot.fits_well().any()


@pytest.mark.parametrize("spec", [oq.Quantile(0.3), oq.Quantile(fixed_cutpoints=(0, 1))], ids=str)
def test_the_finer_stand_in_is_finer_on_draws_that_did_not_measure_it(spec):
    batch = problems(*survey(3000), spec, oq.Prior())
    target, tuning = Target(batch.model, batch.problem, batch.streams, 0), prepared(batch, 40_000).tuning
    standard = np.random.default_rng(1).normal(size=(1, tuning.proposal.mean.shape[1], 400))
    positions = proposals.positions_of(tuning.proposal, standard)
    exact, (refinement,) = target.log_likelihood(positions)[0], tuning.accuracy.refinements
    coarse = target.approximate(tuning.stand_in, positions)[0][0]
    fine = evaluate_finer(batch.model.likelihood, refinement.stand_in, target.points(positions)[0])[0]
    # It is taken up only if it halves the margin.
    assert (exact - fine).std() < (exact - coarse).std() / 2


def test_a_longer_run_settles_more_decisions_exactly_and_more_rows_fewer():
    small, large = (problems(*survey(rows), oq.Quantile()) for rows in (2000, 40_000))
    margins = [prepared(*case).tuning.accuracy.margin[0] for case in [(large,), (small,), (small, 10**6)]]
    assert margins[0] < margins[1] < margins[2] < np.inf


def test_a_fit_does_not_depend_on_the_rest_of_the_batch_or_on_the_cores(monkeypatch):
    sampler = oq.Sampler(draws=300)
    sweep = sampling.run(problems(*survey(900), oq.Quantile([0.2, 0.5, 0.7])), sampler, 3)
    x, y = (np.stack(parts) for parts in zip(*(survey(300, seed, 2) for seed in range(5)), strict=True))
    study = sampling.run(problems(x, y, oq.Quantile(), replications=range(5)), sampler, 3)
    monkeypatch.setattr("ordqr_jax._numerics.cores.quota", lambda: 1)
    alone = sampling.run(problems(*survey(900), oq.Quantile(0.5)), sampler, 3)
    np.testing.assert_allclose(alone.draws[0], sweep.draws[1], rtol=1e-9)
    pair = sampling.run(problems(x[3:], y[3:], oq.Quantile(), replications=[3, 4]), sampler, 3)
    np.testing.assert_allclose(pair.draws, study.draws[3:], rtol=1e-9)


def test_chains_and_seeds_differ(tiny):
    draws = [sampling.run(tiny[0], oq.Sampler(draws=1000), seed).draws[0, ..., 0] for seed in (0, 2**40)]
    assert np.abs(np.corrcoef(np.vstack(draws)) - np.eye(8)).max() < 5 / 1000**0.5


def test_ctrl_c_returns_the_draws_so_far(tiny):
    def interrupt(share):
        raise KeyboardInterrupt

    sampler = oq.Sampler(draws=20_000)
    partial, whole = sampling.run(tiny[0], sampler, 0, interrupt), sampling.run(tiny[0], sampler, 0)
    assert partial.interrupted and 1000 < partial.draws.shape[2] < 20_000
    np.testing.assert_array_equal(partial.draws, whole.draws[:, :, : partial.draws.shape[2]])


@pytest.mark.slow
def test_only_the_problems_whose_pilot_fails_go_to_hmc(monkeypatch):
    batch, sampler = problems(*oracle.tiny_data(), oq.Quantile([0.3, 0.5, 0.7])), oq.Sampler(draws=1000)
    plain, real = sampling.run(batch, sampler, 0), host.prepare

    def failing(*arguments):
        result = real(*arguments)
        result.pilot.efficiency[1] = 0.01
        return result

    monkeypatch.setattr(host, "prepare", failing)
    monkeypatch.setattr(sampling, "sample_hard", lambda *_: None)
    mixed = sampling.run(batch, sampler, 0)
    assert [name == "hmc" for name in mixed.methods] == [False, True, False]
    np.testing.assert_array_equal(mixed.draws[::2], plain.draws[::2])
    gap = mixed.draws[1].mean((0, 1)) - plain.draws[1].mean((0, 1))
    assert np.all(np.abs(gap) < 4 * plain.draws[1].std((0, 1)) * (2 / 1000) ** 0.5)


@given(st.lists(st.tuples(st.floats(-3, 3) | st.just(-np.inf), st.floats(0, 2)), min_size=1, max_size=60))
def test_the_scan_is_the_plain_loop(steps):
    weights, heights = np.array(steps).T
    thresholds = np.where(np.arange(len(steps)) % 20, weights + heights, np.inf)
    held = []
    for i, threshold in enumerate(thresholds):
        held.append(i if i % 20 == 0 or threshold > weights[held[-1]] else held[-1])
    np.testing.assert_array_equal(chains.scan(weights, thresholds), held)


def test_proposals_have_the_density_that_their_weights_assume(tiny):
    """Weighted by a normal density over their own, they have the normal's mass, skew and tail."""
    target = Target(tiny[0].model, tiny[0].problem, tiny[0].streams, 0)
    tuning = prepared(tiny[0]).tuning
    proposed = proposals.propose(target, tuning, proposals.random_bits([[target.generator(0)]], 200_000, 3))
    prior = target.log_prior(proposals.positions_of(tuning.proposal, proposed.standard))
    z = proposed.standard[0]
    ratio = np.exp(-(z**2).sum(axis=0) / 2 + (proposed.rest - prior)[0])
    for figure, exact in [(1, 1), (z[0] ** 3, 0), ((z**2).sum(axis=0) > 14, stats.chi2.sf(14, 3))]:
        terms = ratio * figure
        assert abs(terms.mean() - exact) < 4 * terms.std() / len(terms) ** 0.5


def test_a_run_of_formulas_never_imports_jax():
    import subprocess
    import sys

    program = """
import sys, warnings
import ordqr_jax as oq
warnings.simplefilter("ignore")
data = oq.anes96()
for formula, rows, model in [
    ("PID ~ selfLR + age", 944, oq.Quantile([0.25, 0.5])),
    ("selfLR ~ C(educ) + income", 800, "probit"),
    ("vote ~ selfLR", 500, "logit"),
]:
    fit = oq.fit(formula, data[:rows], model)
    fit.summary(), fit.dic(), fit.log_marginal_likelihood()
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
