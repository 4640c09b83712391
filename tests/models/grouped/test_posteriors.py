"""Every sampler of grouped models, against a posterior on a grid or against another sampler."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._engine.prepare import data_of, layout_of, prepare
from ordqr_jax._engine.sampling import run
from ordqr_jax._likelihood.groups.quadrature import Integrand
from ordqr_jax._models import build_model, grouped
from ordqr_jax._models.base import Data
from tests import panels

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")

TINY = panels.simulate([2, 3, 4, 7] * 4, sd=1.2, cutpoints=[0.3], seed=2)
PRIOR = oq.Prior(beta_cov=4, group_sd=2.5)


def on_a_grid(table, spec):
    """For `y ~ 1 + (1 | id)` with two levels: the means, the sds, the log evidence and DIC."""
    cdf, u = panels.cdf_of(spec), np.linspace(-6, 6, 121)
    ones, rows = (table.groupby("id").y.agg(how).to_numpy() for how in ("sum", "count"))

    def log_likelihood(intercept, sd):
        zero = cdf(-intercept[..., None] - sd[..., None] * u)[..., None]
        return np.log(0.1 * stats.norm.pdf(u) @ (zero ** (rows - ones) * (1 - zero) ** ones)).sum(axis=-1)

    grid = np.stack(np.meshgrid(np.arange(-7, 7, 0.2), np.arange(0.05, 12, 0.1)))
    values = log_likelihood(*grid)
    masses = 0.02 * np.exp(values) * stats.norm.pdf(grid[0], scale=2) * stats.halfnorm.pdf(grid[1], scale=2.5)
    shares = masses / masses.sum()
    means = (grid * shares).sum(axis=(1, 2))
    sds = np.sqrt((grid**2 * shares).sum(axis=(1, 2)) - means**2)
    return (
        means,
        sds,
        np.log(masses.sum()),
        2 * log_likelihood(*means[:, None])[0] - 4 * (values * shares).sum(),
    )


def distance(fit, means, sds):
    """The largest error of a mean or an sd, in Monte Carlo errors."""
    found = fit.summary()
    of_means = (found["mean"] - means) / sds * np.sqrt(found["ess_bulk"])
    return max(abs(of_means).max(), abs((found["sd"] / sds - 1) * np.sqrt(found["ess_tail"])).max())


def assert_agree(one, other):
    a, b = one.summary(), other.summary()
    assert min(a["ess_bulk"].min(), b["ess_bulk"].min()) > 300
    error = a["sd"] * np.sqrt(1 / a["ess_bulk"] + 1 / b["ess_bulk"])
    assert (abs(a["mean"] - b["mean"]) < 4 * error).all() and (abs(a["sd"] - b["sd"]) < 4 * error).all()


@pytest.mark.parametrize("spec", [oq.Probit(), oq.Logit(), oq.Quantile(0.25)], ids=lambda spec: spec.kind)
def test_a_tiny_panel_has_the_posterior_evidence_and_dic_of_a_grid(spec):
    means, sds, evidence, dic = on_a_grid(TINY, spec)
    fit = oq.fit("y ~ 1 + (1 | id)", TINY, spec, prior=PRIOR)
    assert list(fit.summary().index) == ["Intercept", "sd[id:Intercept]"]
    assert distance(fit, means, sds) < 4
    assert fit.log_marginal_likelihood()["estimate"].item() == pytest.approx(evidence, abs=0.05)
    assert fit.dic()["dic"].item() == pytest.approx(dic, abs=0.25)


def test_the_grid_catches_a_likelihood_that_forgets_how_the_nodes_were_scaled(monkeypatch):
    right = Integrand.log_integrals

    def wrong(self, flat, root, rule):
        return right(self, flat, root, rule) - 0.1 * self.place(flat, root).log_determinant

    monkeypatch.setattr(Integrand, "log_integrals", wrong)
    fit = oq.fit("y ~ 1 + (1 | id)", TINY, "probit", prior=PRIOR)
    assert distance(fit, *on_a_grid(TINY, oq.Probit())[:2]) > 4


def test_groups_that_do_not_differ_stay_with_the_fast_sampler():
    table = panels.simulate([4] * 40, sd=0, cutpoints=[0.3])
    fit = oq.fit("y ~ 1 + (1 | id)", table, "probit", prior=PRIOR)
    assert fit._posterior.run.methods[0] != "hmc" and fit.converged


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "hmc", "joint"])
def test_the_compiled_samplers_have_the_posterior_of_a_grid(method, monkeypatch):
    if method == "joint":
        monkeypatch.setattr(grouped, "MOST_EFFECTS", 0)
    sampler = oq.Sampler("hmc" if method == "joint" else method, draws=4000)
    fit = oq.fit("y ~ 1 + (1 | id)", TINY, oq.Quantile(0.25), prior=PRIOR, sampler=sampler)
    assert fit.converged and distance(fit, *on_a_grid(TINY, oq.Quantile(0.25))[:2]) < 4


@pytest.mark.slow
def test_sampled_effects_agree_with_integrated_ones_with_slopes_a_scale_and_fixed_cutpoints(monkeypatch):
    table = panels.simulate([2, 5, 8, 40] * 10, slope_sd=0.6, cutpoints=[-0.7, 0.2, 1])
    arguments = "y ~ x + t + (1 + t | id)", table, oq.Logit(fixed_cutpoints=(1, 4))
    integrated = oq.fit(*arguments, scale="~ x")
    exact = integrated.group_effects(draws=4000)
    monkeypatch.setattr(grouped, "MOST_EFFECTS", 0)
    sampled = oq.fit(*arguments, scale="~ x")
    assert_agree(integrated, sampled)
    found = sampled.group_effects(draws=4000)
    assert (abs(found["mean"] - exact["mean"]) < 0.12 * exact["sd"]).all()
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.1)


@pytest.mark.slow
def test_gibbs_agrees_with_quadrature_with_slopes_and_fixed_cutpoints():
    table = panels.simulate([3, 5, 8] * 12, slope_sd=0.6, cutpoints=[-0.7, 0.2, 1])
    arguments = "y ~ x + (1 + t | id)", table, oq.Quantile(0.4, fixed_cutpoints=(1, 4))
    assert_agree(*(oq.fit(*arguments, prior=PRIOR, sampler=oq.Sampler(name)) for name in ("auto", "gibbs")))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [2, 300])
def test_nested_groups_mix_whether_tiny_or_huge(rows):
    table = panels.simulate([rows] * (36 if rows > 2 else 400), sd=0.7).assign(school=lambda t: t.id // 4)
    table["y"] = np.where(table.school % 3 == 0, np.minimum(table.y + (table.item < 2), 2), table.y)
    fit = oq.fit("y ~ x + (1 | school/id)", table, "probit", sampler=oq.Sampler(draws=1000))
    assert fit.summary()["ess_bulk"].min() > 600 and fit._posterior.run.divergences[0] < 10


def test_the_stand_in_changes_neither_the_posterior_nor_the_evidence(monkeypatch):
    from ordqr_jax._engine.host import regression

    arguments = "y ~ x + (1 | id)", panels.simulate([5] * 200), "logit"
    fit = oq.fit(*arguments)
    figures = fit.dic()["dic"].item(), fit.log_marginal_likelihood()["estimate"].item()
    monkeypatch.setattr(regression, "_SCORING_ERROR", 0)
    exact = oq.fit(*arguments, sampler=oq.Sampler("independence"))
    assert fit._posterior.run.methods == ("stand_in",) and exact._posterior.run.methods == ("independence",)
    assert (abs(fit.summary()["mean"] - exact.summary()["mean"]) < exact.summary()["mcse"]).all()
    assert figures[0] == pytest.approx(exact.dic()["dic"].item(), abs=0.1)
    assert figures[1] == pytest.approx(exact.log_marginal_likelihood()["estimate"].item(), abs=0.02)


def test_default_priors_do_not_depend_on_units():
    table, formula = panels.simulate([8] * 80, slope_sd=0.6), "y ~ x + (1 + t | id)"
    one, other = (oq.fit(formula, each, "probit") for each in (table, table.assign(t=1000 * table.t)))
    rescaled = other.summary()["mean"] * np.where(other.summary().index == "sd[id:t]", 1000, 1)
    assert (abs(one.summary()["mean"] - rescaled) < 2 * one.summary()["mcse"]).all()
    evidences = [fit.log_marginal_likelihood()["estimate"].item() for fit in (one, other)]
    assert evidences[0] == pytest.approx(evidences[1], abs=0.05)


def test_a_quantile_draws_the_same_alone_as_in_a_sweep():
    alone, sweep = (
        oq.fit("y ~ x + (1 | id)", panels.simulate([5] * 100), oq.Quantile(p)) for p in (0.5, [0.4, 0.5])
    )
    np.testing.assert_allclose(alone.draws, sweep.draws.loc[0.5], rtol=1e-9)
    np.testing.assert_allclose(
        alone.group_effects(draws=50), sweep.group_effects(draws=50).loc[0.5], atol=1e-5
    )


def test_a_stack_of_data_sets_shares_one_grouping():
    tables = [panels.simulate([5] * 60, sd=sd).sort_values("id") for sd in (0.6, 1.5)]
    designs = [panels.prepared("y ~ x + (1 | id)", table, oq.Probit())[0] for table in tables]
    model, each = build_model(oq.Probit(), layout_of(designs[0]), oq.Prior()), list(map(data_of, designs))
    x, y = np.concatenate([data.x[0] for data in each]), np.concatenate([data.y for data in each])
    batch = prepare(
        model, Data((x,), y, each[0].weights, each[0].groups), [None], oq.Prior(), oq.Sampler(), [0, 1]
    )
    for table, draws in zip(tables, run(batch, oq.Sampler(), 0).draws, strict=True):
        alone = oq.fit("y ~ x + (1 | id)", table, "probit").summary()
        assert (abs(draws.mean(axis=(0, 1)) - alone["mean"]) < 6 * alone["mcse"]).all()


def test_a_panel_is_fitted_and_reported_without_jax(tmp_path):
    panels.simulate([5] * 60).to_csv(tmp_path / "panel.csv")
    script = (
        "import sys, ordqr_jax as oq; fit = oq.fit('y ~ x + (1 | id)', 'panel.csv'); fit.dic(); "
        "fit.group_effects(draws=20); fit.predict(group=True, draws=20); print('jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "False\n", done.stderr


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("(1 | id)", {"model": "borps"}, "borps model takes no group terms"),
        ("(1 | id)", {"prior": {"penalty": "lasso"}}, "do not go with a penalty"),
        ("(1 | id)", {"model": "logit", "nominal": "~ t"}, "do not go with nominal terms"),
        ("(1 | id)", {"model": {"error": "sinh_arcsinh"}}, "do not go with the flexible error law"),
        ("(1 | id)", {"survey": {"cluster": "item"}}, "survey design"),
        ("(1 | id)", {"robust": True}, "do not go with a survey design or robust"),
        ("(1 | id)", {"prior": {"group_lkj": 1}}, "have no correlations"),
        ("(1 | id)", {"prior": {"group_sd": [1, 2]}}, r"one for each of: sd\[id:Intercept\]"),
        ("(1 | id)", {"prior": {"group_sd": 0}}, "group_sd"),
        ("t", {"prior": {"group_sd": 1}}, "prior.group_sd does not apply"),
        ("(1 | id)", {"model": "probit", "sampler": {"method": "gibbs"}}, "is for the quantile model"),
        (
            "(1 | id)",
            {"model": {"fixed_cutpoints": [0, 1]}, "sampler": {"method": "gibbs"}},
            "needs a stated",
        ),
        ("(1 | id) + (1 | item)", {"sampler": {"method": "independence"}}, "cannot be integrated out"),
        ("(1 | id) + (1 | item)", {"sampler": {"method": "gibbs"}}, "one grouping"),
    ],
)
def test_what_groups_do_not_go_with_is_refused(formula, settings, message):
    with pytest.raises(oq.InputError, match=message):
        oq.fit(f"y ~ x + {formula}", panels.simulate([5] * 10), **settings)
