"""The papers' own data and designs, at default priors."""

import numpy as np
import pytest
from scipy import stats

import ordqr_jax as oq
from bench import relative_printed
from ordqr_jax._engine.compiled.run import run
from ordqr_jax._engine.prepare import prepare
from ordqr_jax._models.base import Data, Layout
from ordqr_jax._results.checks.diagnostics import summarise
from ordqr_jax._results.computed.selection import selected_names
from tests.relative_oracle import LIMIT

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")]
L_HALF = oq.Prior(penalty="l_half")


def fit_knowledge(shared, model, **options):
    path, levels = shared / "data/as_saved/knowledge.csv", ["very low", "low", "middle", "high"]
    return oq.fit("UNS ~ STG + SCG + STR + LPR + PEG", path, model, levels=levels, progress=False, **options)


def ratios(fit):
    return fit.summary().filter(regex=r"^ratio", axis=0)


def assert_agree(first, second):
    """Means and sds agree to within their Monte Carlo errors."""
    first, second = ({name: np.asarray(part[name]) for name in part.keys()} for part in (first, second))  # noqa: SIM118
    error = np.hypot(first["mcse"], second["mcse"])
    for moment in ("mean", "sd"):
        z = (first[moment] - second[moment]) / error
        print(moment, first[moment].round(4), second[moment].round(4), z.round(1))
        assert np.all(np.abs(z) < LIMIT)


@pytest.fixture(scope="module")
def composite(shared):
    return fit_knowledge(shared, oq.Composite(3), prior=L_HALF)


def test_knowledge_data_match_table_8(composite):
    published, sds = np.array([-0.017, 0.093, 0.051, 0.375, 1.201]), np.array([34, 35, 30, 29, 45]) / 1000
    assert np.all(np.abs(ratios(composite)["mean"] - published) < 2 * sds)
    assert composite.summary().r_hat.max() < 1.01
    assert (
        {"SCG", "LPR", "PEG"} <= set(selected_names(composite._posterior, 0)) <= {"SCG", "STR", "LPR", "PEG"}
    )


def test_gibbs_chains_from_different_starts_agree_and_last_100_000_sweeps(shared, composite):
    sampler = oq.Sampler("gibbs", chains=2, warmup=50_000, draws=50_000)
    late = fit_knowledge(shared, oq.Composite(3), prior=L_HALF, sampler=sampler)
    assert ratios(late).r_hat.max() < 1.01
    assert_agree(late.summary(), composite.summary())


@pytest.mark.parametrize("kind", ["borps", "composite"])
def test_ratios_match_a_long_run_of_the_sampler_as_printed(shared, request, kind):
    ours = request.getfixturevalue(kind) if kind == "composite" else fit_knowledge(shared, oq.Borps())
    draws = relative_printed.long_run(np.random.default_rng(0), ours, sweeps=100_000)
    assert_agree(summarise(draws[None, 5000:]), ratios(ours))


def test_borps_mixes_on_5000_rows_where_the_uniform_step_does_not():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, (5000, 1))
    y = np.searchsorted([3, 5, 8], 3 * x[:, 0] + rng.normal(size=len(x)))

    def least_ess(sampler):
        summary = oq.fit_arrays(y, x, oq.Borps(), sampler=sampler, progress=False).summary()
        print(sampler.method, summary.ess_bulk.round().to_dict())
        return summary.ess_bulk.min()

    assert least_ess(oq.Sampler()) > 2000
    uniform, collapsed = (
        least_ess(oq.Sampler(name, chains=2, warmup=1000, draws=2000))
        for name in ("gibbs_published", "gibbs")
    )
    assert uniform < 20 < collapsed


@pytest.mark.parametrize(
    ("model", "penalty"),
    [(oq.Composite(3), "l_half"), (oq.Borps(0.5), "lasso"), (oq.Quantile(0.5), "l_half")],
)
def test_more_covariates_than_rows(model, penalty):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 80))
    y = np.searchsorted([-1.6, 0, 1.6], 1.5 * (x[:, 0] + x[:, 1]) + rng.normal(size=len(x)))
    x = np.column_stack([x, np.ones(len(x))]) if model.kind == "quantile" else x
    fit = oq.fit_arrays(y, x, model, prior=oq.Prior(penalty=penalty), progress=False)
    print(fit._posterior.run.draws.shape, fit.summary().ess_bulk.min(), selected_names(fit._posterior, 0))
    assert fit.converged
    sizes = fit.summary()["mean"][[f"x{j + 1}" for j in range(80)]].abs()
    assert set(sizes.nlargest(2).index) == {"x1", "x2"}


def ratios_of_sets(spec, prior, x, y, n_levels):
    """Draws of the ratios, as (sets, draws, columns), with all the data sets in one batch."""
    sampler = oq.Sampler(chains=1, draws=1000)
    model = spec._build(Layout(("y",), (tuple(f"x{j}" for j in range(x.shape[2])),), (n_levels,)), prior)
    data = Data((x,), y[..., None], np.ones((1, y.shape[1])))
    batch = prepare(model, data, spec._quantiles, prior, sampler, range(len(x)))
    return model.split(run(batch, sampler, 0).draws[:, 0])["ratio"]


@pytest.mark.parametrize("columns", [6, 20])
@pytest.mark.parametrize("errors", [stats.norm(), stats.t(3)], ids=["normal", "t3"])
def test_tians_models_are_recovered_and_selected(columns, errors):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 200, columns))
    y = np.searchsorted([0, 1.6, 3.2], 1.2 * x[..., :2].sum(-1) + errors.rvs((100, 200), rng))
    draws = ratios_of_sets(oq.Composite(3), L_HALF, x, y, 4)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    bias, selected = draws[..., :2].mean((0, 1)) - 0.375, (lower > 0) | (upper < 0)
    print("bias", bias.round(4), "false selections", selected[:, 2:].sum(1).mean())
    assert np.all(np.abs(bias) < 0.03)
    assert selected[:, :2].all()
    assert selected[:, 2:].sum(1).mean() < 0.5


@pytest.mark.parametrize("p", [0.25, 0.5, 0.75])
@pytest.mark.parametrize("errors", [stats.norm(), stats.laplace()], ids=["normal", "laplace"])
def test_borps_single_covariate_designs(p, errors):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, (100, 300, 1))
    y = np.searchsorted([5, 8], 3 * x[..., 0] + errors.rvs((100, 300), rng) - errors.ppf(p))
    rmse = np.sqrt(np.mean((ratios_of_sets(oq.Borps(p), oq.Prior(), x, y, 3).mean(1) - 3 / 8) ** 2))
    print("rmse", rmse.round(4))
    assert rmse < 0.02
