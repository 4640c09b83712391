"""The multivariate probit through the front end."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ordqr_jax as oq
from bench.multivariate_data import VOTER_CORRELATION, simulate, voters
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Data, Layout, Truth
from ordqr_jax._numerics.arrays import select

LIMIT = 4.5


def small_table(rows=150):
    rng = np.random.default_rng(0)
    coefficients, correlation = np.array([[0.8, 0.6], [0.4, -0.5]]), [[1, 0.6], [0.6, 1]]
    formulas, table, truth = simulate(
        rng.normal(size=(rows, 1)), coefficients, [[0.8, 0.9], [1]], correlation, rng
    )
    table["y1"] = table["y1"].mask(table.index < 15)
    table["y2"] = table["y2"].mask(table.index >= rows - 10)
    return formulas, table, truth


def fit(formulas, table, method, model=None, draws=None, **settings):
    sampler = oq.Sampler(method, draws=draws)
    return oq.fit(
        formulas, table, model or oq.MultivariateProbit(), sampler=sampler, progress=False, **settings
    )


def draws_of(fitted):
    posterior = fitted._posterior
    return pd.DataFrame(np.concatenate(posterior.run.draws[0]), columns=posterior.model.names)


def evidence(fitted, method="bridge"):
    return fitted.log_marginal_likelihood(method).iloc[0]


def assert_same_evidence(one, other):
    se = np.hypot(one.se, other.se)
    assert se < 0.25
    assert abs(one.estimate - other.estimate) < LIMIT * se


def assert_same_posterior(one, other):
    one, other = one.summary(), other.summary()
    assert ((one["mean"] - other["mean"]).abs() < LIMIT * np.hypot(one.mcse, other.mcse)).all()
    assert (np.log(one.sd / other.sd).abs() < LIMIT * np.sqrt(1 / one.ess_bulk + 1 / other.ess_bulk)).all()


@pytest.fixture(scope="module")
def small():
    return fit(*small_table()[:2], "gibbs", draws=3000)


def test_gibbs_recovers_the_parameters_with_outcomes_missing(small):
    truth = small_table()[2]
    summary = small.summary().loc[truth.index]
    assert small.converged
    assert ((summary["mean"] - truth).abs() < LIMIT * summary.sd).all()
    assert summary.sd.max() < 0.25


def test_the_deviance_counts_every_row_as_scipy_does(small):
    table, mean = small_table()[1], small.summary()["mean"]
    edges = []
    for name in ("y1", "y2"):
        cutpoints = np.r_[-np.inf, 0, np.cumsum(np.exp(mean.filter(like=f"{name}|delta").values)), np.inf]
        level, predictor = table[name], mean[f"{name}|Intercept"] + mean[f"{name}|x1"] * table.x1.values
        lower, upper = level.fillna(0).astype(int), level.fillna(len(cutpoints) - 2).astype(int) + 1
        edges.append([cutpoints[lower] - predictor, cutpoints[upper] - predictor])
    law = stats.multivariate_normal(cov=np.eye(2) + mean["rho[y1,y2]"] * (1 - np.eye(2)), seed=0)
    exact = np.log([law.cdf(upper, lower_limit=lower) for lower, upper in np.transpose(edges, (2, 1, 0))])
    assert small.dic().deviance.item() == pytest.approx(-2 * exact.sum(), abs=0.02)

    posterior = small._posterior
    x = tuple(outcome.x for outcome in posterior.design.outcomes)
    y = np.stack([outcome.codes for outcome in posterior.design.outcomes], axis=1)
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jax.jit(posterior.model.pointwise)(mean.values, np.nan, x, y), exact, atol=1e-3
        )


def test_a_saved_fit_opens(small, tmp_path):
    small.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(oq.load(tmp_path / "fit.nc").summary(), small.summary())


def test_new_outcomes_have_the_margins_and_the_correlation_of_the_model():
    layout = Layout(("a", "b"), (("Intercept",),) * 2, (2, 3))
    model, x = build_model(oq.MultivariateProbit(), layout, oq.Prior()), np.ones((40_000, 1))
    values = model.true_values(
        Truth((np.ones(1),) * 2, (np.ones(1), np.array([1, 3])), 2, VOTER_CORRELATION[1:, 1:])
    )
    assert values["rho[a,b]"] == 0.79
    parameters = np.array([values[name] for name in model.names], "float32")
    y = np.asarray(jax.jit(model.simulate)(jax.random.key(0), parameters, np.nan, (x, x)))
    np.testing.assert_allclose(
        model.cumulative(parameters, np.nan, x[:1], 1)[:, 0], special.ndtr([0, 1]), rtol=1e-5
    )
    shares = np.array([np.mean((y == 0).all(axis=1)), np.mean(y[:, 1] <= 1)])
    exact = np.array([0.25 + np.arcsin(0.79) / (2 * np.pi), special.ndtr(1)])
    assert np.all(np.abs(shares - exact) < LIMIT * np.sqrt(exact * (1 - exact) / len(y)))


LAYOUT = Layout(("a", "b", "c"), (("x",),) * 3, (3, 2, 4))


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({"zeros": [["c", "a"]]}, ("rho[a,b]", "rho[b,c]")),
        ({"correlation": "exchangeable"}, ("rho",)),
        ({"correlation": "toeplitz"}, ("rho[lag1]", "rho[lag2]")),
    ],
)
def test_restricted_correlations_are_named(settings, names):
    assert build_model(oq.MultivariateProbit(**settings), LAYOUT, oq.Prior()).blocks["rho"] == names


@pytest.mark.parametrize(
    ("settings", "prior", "message"),
    [
        ({"fixed_cutpoints": (0, 1)}, {}, "'b' is binary: it has one cut-point"),
        ({"fixed_cutpoints": (0, 1), "correlation": "toeplitz"}, {}, "cannot be restricted"),
        ({"anchor": "first_second"}, {}, "Give fixed_cutpoints too"),
        ({"zeros": [["a", "d"]]}, {}, "'d', which is not an outcome"),
        ({"zeros": [["a", "a"]]}, {}, "with itself"),
        ({"zeros": ["a", "b"]}, {}, "pairs of outcomes"),
        ({"zeros": [["a", "b"]], "correlation": "exchangeable"}, {}, "sets every correlation"),
        ({}, {"sigma_shape": 2}, "does not apply"),
    ],
)
def test_mistakes_are_refused_with_the_reason(settings, prior, message):
    with pytest.raises(oq.InputError, match=message):
        build_model(oq.MultivariateProbit(**settings), LAYOUT, oq.Prior(**prior))


@pytest.mark.slow
def test_chib_agrees_with_bridge_sampling(small):
    assert_same_evidence(evidence(small, "chib"), evidence(small))


@pytest.mark.slow
@pytest.mark.parametrize("anchor", ["first_last", "first_second"])
def test_algorithms_5_and_6_agree_after_rescaling(anchor):
    formulas, table, _ = small_table()
    prior = oq.Prior(beta_cov=4, delta_cov=1, sigma_shape=2, sigma_scale=1)
    free = fit(
        formulas,
        table,
        "gibbs",
        oq.MultivariateProbit(fixed_cutpoints=(0, 1), anchor=anchor),
        5000,
        prior=prior,
    )
    assert_same_evidence(evidence(free, "chib"), evidence(free))

    # The two priors differ, so Algorithm 5's draws are weighted by their ratio.
    unit = fit(formulas, table, "gibbs", draws=3000, prior=oq.Prior(beta_cov=4, delta_cov=1, rho_cov=1))
    five, six = draws_of(unit), draws_of(free)
    beta, delta, rho = five.filter(regex="Intercept|x1"), five.filter(like="delta").values, five["rho[y1,y2]"]
    first_span = five["y1|cutpoint[3]" if anchor == "first_last" else "y1|cutpoint[2]"]
    sigma = 1 / np.c_[first_span, five["y2|cutpoint[2]"]]
    log_gap_ratio = (delta[:, 0] - delta[:, 1]) * (1 if anchor == "first_last" else -1)
    covariance = (
        sigma[:, :, None] * sigma[:, None] * (np.eye(2) + rho.values[:, None, None] * (1 - np.eye(2)))
    )
    log_weights = (
        stats.norm.logpdf(beta * np.repeat(sigma, 2, axis=1), scale=2).sum(axis=1)
        + stats.norm.logpdf(log_gap_ratio)
        + stats.invwishart(5, 2 * np.eye(2)).logpdf(covariance.T)
        + 5 * np.log(sigma).sum(axis=1)  # The Jacobian: 2 for the coefficients and 3 for the covariance.
        - stats.norm.logpdf(np.c_[beta / 2, delta, rho]).sum(axis=1)
    )
    weights = special.softmax(log_weights)
    for name in [*beta, "rho[y1,y2]"]:
        rescaled = six[name] / six.get(name.split("|")[0] + "|sigma", 1)
        ess = (
            unit.summary().ess_bulk[name] / (len(weights) * weights @ weights),
            free.summary().ess_bulk.min(),
        )
        assert abs(weights @ five[name] - rescaled.mean()) < LIMIT * rescaled.std() * np.sqrt(
            np.reciprocal(ess).sum()
        )


@pytest.mark.slow
def test_a_weighted_two_by_two_table_matches_quadrature():
    counts = np.array([[300, 10], [60, 230]])
    table = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": counts.ravel()})
    prior = oq.Prior(beta_cov=1, rho_mean=0.5, rho_cov=0.25)
    fitted = fit(["a ~ 1", "b ~ 1"], table, "auto", weights="n", prior=prior)

    axes = np.linspace(-0.4, 0.3, 60), np.linspace(-0.6, 0.1, 60), np.linspace(0.8, 0.9999, 100)
    a, b, rho = grid = np.array(np.meshgrid(*axes, indexing="ij"))
    # Both above 0, by Owen's T function.
    owen = sum(special.owens_t(h, (k / h - rho) / np.sqrt(1 - rho**2)) for h, k in [(a, b), (b, a)])
    both = (special.ndtr(a) + special.ndtr(b) - (a * b < 0)) / 2 - owen
    only_a, only_b = special.ndtr(a) - both, special.ndtr(b) - both
    cells = np.maximum([1 - both - only_a - only_b, only_b, only_a, both], 1e-300)
    log_joint = np.tensordot(counts.ravel(), np.log(cells), 1) + stats.norm.logpdf(grid[:2]).sum(axis=0)
    log_joint += stats.truncnorm(-3, 1, 0.5, 0.5).logpdf(rho)
    exact = special.logsumexp(log_joint) + sum(np.log(axis[1] - axis[0]) for axis in axes)

    summary, means = fitted.summary(), (special.softmax(log_joint) * grid).sum(axis=(1, 2, 3))
    assert ((summary["mean"] - means).abs() < LIMIT * summary.mcse).all()
    assert_same_evidence(evidence(fitted), pd.Series({"estimate": exact, "se": 0}))


@pytest.mark.slow
def test_the_simulated_likelihood_agrees_with_gibbs_on_five_close_outcomes_with_sparse_levels():
    rng = np.random.default_rng(0)
    gaps = [[], [0.05, 1], [0.8, 0.8, 1.4], [1], [0.7, 0.7]]
    correlation = 0.05 * np.eye(5) + 0.95
    formulas, table, _ = simulate(rng.normal(size=(250, 1)), np.full((5, 2), 0.5), gaps, correlation, rng)
    table["y4"] = table["y4"].mask(table.index < 40)
    fast, exact = fit(formulas, table, "hmc"), fit(formulas, table, "auto", draws=25_000)
    assert exact._posterior.run.methods == ("gibbs",)
    assert fast.converged
    assert fast._posterior.simulation_errors[0].spread < 0.1
    assert_same_posterior(fast, exact)


@pytest.mark.slow
def test_the_voter_study_is_recovered():
    formulas, table, truth = voters()
    fitted = fit(formulas, table, "auto")
    summary = fitted.summary().loc[truth.index]
    z = (summary["mean"] - truth) / summary.sd
    assert fitted.converged
    assert z.abs().max() < LIMIT
    gap = (summary["mean"] - truth).values
    distance = gap @ np.linalg.solve(draws_of(fitted)[truth.index].cov(), gap)
    assert 1e-4 < stats.chi2.cdf(distance, len(gap)) < 1 - 1e-4


@pytest.mark.slow
def test_loo_of_a_saturated_table_is_its_entropy_plus_its_parameters():
    table = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": [700_000, 100_000, 250_000, 950_000]})
    found = fit(["a ~ 1", "b ~ 1"], table, "auto", weights="n").loo().iloc[0]
    # Leaving out one case of a multinomial, whose three parameters fit the four cells exactly.
    exact = (table.n * np.log(table.n / table.n.sum())).sum() - 3
    # The simulator's relative error for one row, 1e-3, adds up as the root of the number of cases.
    assert abs(found.elpd_loo - exact) < LIMIT * 1e-3 * np.sqrt(table.n.sum())


def one_problem(prior, **settings):
    """A model of three outcomes that differ in their columns and levels, and its problem on a small table."""
    rng = np.random.default_rng(0)
    layout = Layout(("a", "b", "c"), (("Intercept", "x"), ("Intercept",), ("Intercept", "x")), (3, 5, 4))
    x, model = (
        np.c_[np.ones(30), rng.normal(size=30)][None],
        build_model(oq.MultivariateProbit(**settings), layout, prior),
    )
    data = Data((x, x[..., :1], x), rng.integers(0, layout.n_levels, (1, 30, 3)), np.ones((1, 30)))
    return model, select(model.problem(data, np.array([np.nan]), prior, np.float64, False), 0)


@pytest.mark.parametrize("anchor", ["first_last", "first_second"])
def test_each_outcome_is_reported_as_its_margin_would_report_it(anchor):
    model, problem = one_problem(oq.Prior(), fixed_cutpoints=(2, 3), anchor=anchor)
    positions = np.random.default_rng(0).normal(size=(4, problem.start.size))
    parameters = pd.DataFrame(model.report(problem, positions), columns=model.names)
    np.testing.assert_allclose(model.position(problem, parameters.values), positions, atol=1e-9)
    for name, margin in zip(model.layout.outcomes, model.margins, strict=True):
        cutpoints = margin.cutpoints(parameters.filter(like=f"{name}|delta").values)[:, margin.free_cutpoints]
        np.testing.assert_allclose(parameters.filter(like=f"{name}|cutpoint"), cutpoints)


def test_the_default_part_of_the_prior_leaves_out_what_is_stated():
    def spread(prior, part):
        model, problem = one_problem(prior, fixed_cutpoints=(2, 3))
        positions = np.random.default_rng(0).normal(size=(4, problem.start.size))
        return np.ptp(
            model.default_log_prior(problem, positions) - part * model.log_prior(problem, positions)
        )

    assert spread(oq.Prior(), 1) < 1e-9
    assert spread(oq.Prior(beta_cov=1, delta_cov=1, sigma_shape=2), 0) == 0
    assert min(spread(oq.Prior(beta_cov=1), part) for part in (0, 1)) > 0.1


@pytest.mark.parametrize(("defaults", "is_alike"), [(2, True), (1, False)])
def test_the_identifications_default_priors_differ_by_less_than_a_row(defaults, is_alike):
    layout = Layout(tuple("abcde"), (("Intercept",),) * 5, (3,) * 5)
    rng, prior, log_priors = np.random.default_rng(0), oq.Prior(defaults=defaults), []
    data = Data((np.ones((1, 30, 1)),) * 5, rng.integers(0, 3, (1, 30, 5)), np.ones((1, 30)))
    # With three levels, an outcome's log gap in one form is minus its log sigma in the other.
    positions, is_gap = rng.normal(0, 0.3, (50, 20)), np.r_[[0, 1] * 5, [0] * 10]
    for fixed, sign in [(None, 1), ((0, 1), 1 - 2 * is_gap)]:
        model = build_model(oq.MultivariateProbit(fixed_cutpoints=fixed), layout, prior)
        problem = select(model.problem(data, np.array([np.nan]), prior, np.float64, False), 0)
        log_priors.append(model.log_prior(problem, sign * positions))
    # One row in the middle level would add 1 to the slope on its log gap.
    slopes = np.linalg.lstsq(np.c_[np.ones(50), positions], log_priors[1] - log_priors[0])[0][1:]
    assert (np.abs(slopes).max() < 0.5) == is_alike


def test_a_stated_inverse_wishart_prior_has_scipys_density():
    model, problem = one_problem(oq.Prior(beta_cov=1, sigma_shape=2, sigma_scale=3), fixed_cutpoints=(2, 3))
    values = model.unpack(problem, np.random.default_rng(0).normal(size=problem.start.size))[0]
    exact = stats.invwishart(6, 6 * np.eye(3)).logpdf(values.covariance(model.structure))
    for value, (mean, precision) in zip(values[:2], problem.priors[:2], strict=True):
        exact += stats.multivariate_normal(mean, np.linalg.inv(precision)).logpdf(value)
    assert model.log_prior_of_values(problem, values) == pytest.approx(exact)


@pytest.mark.slow
def test_under_default_priors_both_identifications_predict_the_rows_of_a_narrow_level():
    rng = np.random.default_rng(0)
    coefficients = np.c_[np.zeros(2), rng.normal(0, 0.15, (2, 20))]
    formulas, table, _ = simulate(
        rng.normal(size=(300, 20)), coefficients, [[0.3]] * 2, [[1, 0.5], [0.5, 1]], rng
    )
    unit, free = (
        fit(formulas, table, "gibbs", oq.MultivariateProbit(fixed_cutpoints=fixed), 2000)
        for fixed in (None, (0, 1))
    )
    x = np.c_[np.ones(300), table.filter(like="x")]
    for name in ("y1", "y2"):
        observed, counts = (table[name] == 1).sum(), []
        for fitted in (unit, free):
            draws = draws_of(fitted)
            sigma = np.asarray(draws.get(f"{name}|sigma", 1.0)).reshape(-1, 1)
            upper = np.asarray(draws.get(f"{name}|cutpoint[2]", 1.0)).reshape(-1, 1)
            mean = draws.filter(regex=rf"{name}\|(Intercept|x)").values @ x.T
            counts.append((special.ndtr((upper - mean) / sigma) - special.ndtr(-mean / sigma)).sum(axis=1))
        ess = (fitted.summary().ess_bulk.min() for fitted in (unit, free))
        errors = [count.std() / np.sqrt(each) for count, each in zip(counts, ess, strict=True)]
        # A prior that did not scale with sigma would take 21 rows out of the level, which is most of them.
        assert abs(counts[1].mean() - observed) < counts[1].std() / 4 + LIMIT * errors[1]
        # The two priors on the level's width differ by a fifth of a row.
        assert abs(counts[0].mean() - counts[1].mean()) < 0.2 + LIMIT * np.hypot(*errors)
    assert free.summary().acceptance.min() > 0.6


@pytest.mark.slow
def test_with_fixed_cutpoints_gibbs_and_chib_have_the_default_prior_of_the_collapsed_density():
    formulas, table, _ = small_table()
    model = oq.MultivariateProbit(fixed_cutpoints=(5, 6))
    gibbs, collapsed = fit(formulas, table, "gibbs", model, 4000), fit(formulas, table, "independence", model)
    assert_same_posterior(gibbs, collapsed)
    assert_same_evidence(evidence(gibbs, "chib"), evidence(collapsed))
