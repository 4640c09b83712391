"""The integrals over group effects, against plain dense grids."""

import numpy as np
import pytest
from scipy.special import logsumexp

import ordqr_jax as oq
from ordqr_jax._likelihood.groups import rules
from ordqr_jax._models.grouped import centring
from ordqr_jax._models.grouped.centring import TOLERANCE
from tests import panels

TABLE = panels.simulate([1, 2, 3, 5, 8] * 5, slope_sd=0.6)
INTERCEPT, SLOPE = "y ~ x + (1 | id)", "y ~ x + (1 + t | id)"
CASES = {
    "probit": (INTERCEPT, oq.Probit(), None),
    "logit with a scale": (INTERCEPT, oq.Logit(), "~ t"),
    "student": (INTERCEPT, oq.StudentT(2), None),
    "cloglog": (INTERCEPT, oq.Cloglog(), None),
    "high quantile": (INTERCEPT, oq.Quantile(0.9), None),
    "fixed cut-points": (INTERCEPT, oq.Quantile(0.3, fixed_cutpoints=(1, 4)), None),
    "slope alone": ("y ~ x + (0 + t | id)", oq.Probit(), None),
    "slope": (SLOPE, oq.Probit(), None),
    "independent slope": ("y ~ x + (1 + t || id)", oq.Logit(), None),
    "quantile slope": (SLOPE, oq.Quantile(0.25), None),
}


def typical(problem, count=3):
    mean, scale = problem.guide
    return mean + np.random.default_rng(1).normal(size=(count, len(mean))) @ scale.T


def errors(design, spec, model, problem, points):
    positions = typical(problem)
    exact = [
        logsumexp(panels.log_terms(design, spec, model, parameters, points)[1], axis=0).sum()
        for parameters in model.report(problem, positions)
    ]
    return model.host_log_likelihoods(problem, positions) - exact


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_the_integral_over_the_effects(name):
    formula, spec, scale = CASES[name]
    design, model, problem = panels.prepared(formula, TABLE, spec, scale=scale)
    points = 1201 if model.covariance.size == 1 else 101
    assert abs(errors(design, spec, model, problem, points)).max() < 3 * TOLERANCE


@pytest.mark.parametrize("spec", [oq.Probit(), oq.Cloglog(), oq.Quantile(0.8)], ids=lambda spec: spec.kind)
def test_huge_groups_that_differ_widely_are_integrated_too(spec):
    table = panels.simulate([2, 150, 150, 200, 300, 3], sd=2.5, seed=3)
    design, model, problem = panels.prepared(INTERCEPT, table, spec)
    assert abs(errors(design, spec, model, problem, 2001)).max() < 3 * TOLERANCE


def test_equal_groups_and_equal_rows_are_merged_without_changing_the_likelihood():
    table = panels.simulate([2, 3] * 100).assign(x=lambda t: (t.x > 0) * 1.0, n=lambda t: 1 + (t.item == 0))
    design, model, problem = panels.prepared(INTERCEPT, table, oq.Logit(), weights="n")
    assert len(problem.effects.panel.copies) < 150
    assert abs(errors(design, oq.Logit(), model, problem, 401)).max() < 3 * TOLERANCE


def test_kinks_get_more_nodes_than_a_smooth_law():
    specs = oq.Probit(), oq.Quantile(0.95)
    smooth, kinked = (
        len(panels.prepared(INTERCEPT, panels.simulate([5] * 100), s)[2].effects.rule.nodes) for s in specs
    )
    assert smooth <= 10 < kinked


@pytest.mark.parametrize("free_work", [0, centring._FREE_WORK])
def test_the_rule_holds_far_into_the_long_tail_of_a_small_panels_sd(free_work, monkeypatch):
    monkeypatch.setattr(centring, "_FREE_WORK", free_work)
    table = panels.simulate([2, 3, 4, 7] * 4, sd=1.2, cutpoints=[0.3], seed=2)
    design, model, problem = panels.prepared("y ~ 1 + (1 | id)", table, oq.Probit())
    # About one draw in a hundred has an sd above this.
    parameters = np.array([-2.0, 4.5])
    exact = logsumexp(panels.log_terms(design, oq.Probit(), model, parameters, 1201)[1], axis=0).sum()
    assert abs(model.host_log_likelihoods(problem, model.position(problem, parameters[None])) - exact) < 0.05


def test_a_rule_that_is_too_coarse_is_reported_with_its_error():
    _, model, problem = panels.prepared(INTERCEPT, panels.simulate([4] * 300, sd=3), oq.Quantile(0.95))
    draws = model.report(problem, typical(problem, 40))[None]
    coarse = problem._replace(effects=problem.effects._replace(rung=0, rule=rules.ladder(1, 0)))
    assert model.numerical_warnings(problem, draws) == []
    assert "changes the log likelihood by an sd of" in model.numerical_warnings(coarse, draws)[0]


@pytest.mark.parametrize("name", ["logit with a scale", "quantile slope"])
def test_jax_gives_the_same_values_and_their_gradient(name):
    import jax

    formula, spec, scale = CASES[name]
    _, model, problem = panels.prepared(formula, TABLE, spec, scale=scale)
    (position,), steps = typical(problem, 1), 0.02 * problem.guide.scale.T
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(model.log_likelihood, 1))(problem, position)
    centre, *around = model.host_log_likelihoods(problem, position + np.vstack([0 * position, steps, -steps]))
    up, down = np.split(np.array(around), 2)
    assert float(value) == pytest.approx(centre, abs=1e-3)
    np.testing.assert_allclose(steps @ np.asarray(gradient), (up - down) / 2, atol=1e-4)


@pytest.mark.parametrize("dimension", [1, 2])
def test_every_rule_integrates_a_normal_and_its_variance(dimension):
    for rung in range(rules.n_rungs(dimension)):
        nodes, log_weights = rules.ladder(dimension, rung)
        masses = np.exp(log_weights - (nodes**2).sum(axis=1) / 2)
        np.testing.assert_allclose([masses.sum(), *masses @ nodes**2], 1, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_probabilities_average_over_the_population_of_groups(name):
    formula, spec, scale = CASES[name]
    design, model, problem = panels.prepared(formula, TABLE, spec, scale=scale)
    (parameters,) = model.report(problem, typical(problem, 1))
    effects, log_masses = panels.grid_of_effects(model.split(parameters), 81)
    exact = np.tensordot(
        np.exp(log_masses), panels.below_cutpoints(design, spec, model, parameters, effects), 1
    )
    found = model.cumulative(parameters[None], problem.pooled.quantile, design.outcomes[0].x, 0)
    np.testing.assert_allclose(found[0].T, exact, atol=2e-4)
