"""Each error law, the scale equation and nominal slopes, against SciPy and against quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import ordqr_jax as oq
from ordqr_jax._likelihood.links.laplace import AsymmetricLaplace
from ordqr_jax._likelihood.links.logistic import Logistic
from ordqr_jax._likelihood.links.normal import StandardNormal
from ordqr_jax._likelihood.links.sinh_arcsinh import SinhArcsinh
from ordqr_jax._likelihood.links.student import Student
from ordqr_jax._models.univariate.cloglog import SmallestExtreme
from ordqr_jax._numerics.arrays import select
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")


class Flexible:
    """The sinh-arcsinh law, from its definition."""

    def __init__(self, p, skew, tail):
        shift = np.sinh((np.arcsinh(stats.norm.ppf(p)) + skew) / np.exp(tail))
        self.score = lambda u: np.sinh(np.exp(tail) * np.arcsinh(u + shift) - skew)

    def cdf(self, u):
        return stats.norm.cdf(self.score(u))

    def sf(self, u):
        return stats.norm.sf(self.score(u))


LAWS = [
    (AsymmetricLaplace(), (), oracle.laplace(0.3)),
    (StandardNormal(), (), stats.norm),
    (Logistic(), (), stats.logistic),
    (Student(3.0), (), stats.t(3)),
    (SmallestExtreme(), (), stats.gumbel_l),
    (SinhArcsinh(), (0.4, -0.5), Flexible(0.3, 0.4, -0.5)),
]


def mass(law, lower, upper):
    with np.errstate(all="ignore"):
        return np.where(lower > 0, law.sf(lower) - law.sf(upper), law.cdf(upper) - law.cdf(lower))


@pytest.mark.parametrize(("link", "shape", "law"), LAWS, ids=lambda value: type(value).__name__)
@given(st.floats(-30, 5), st.floats(1e-3, 10), st.sampled_from(["inner", "bottom", "top"]))
def test_bins_match_scipy_in_numpy(link, shape, law, start, width, place):
    edges = np.array(
        [[-np.inf if place == "bottom" else start], [np.inf if place == "top" else start + width]]
    )
    for dtype, allowed in [(np.float64, 1e-7), (np.float32, 2e-3)]:
        lower, upper = edges.astype(dtype)
        exact = np.log(mass(law, lower.astype(float), upper.astype(float)))
        arguments = np.array(0.3), tuple(np.array(shape, dtype))
        found = link.log_bin_probability(np.zeros(1, dtype), lower, upper, *arguments)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, exact, rtol=allowed, atol=allowed)
        np.testing.assert_allclose(
            link.cdf(upper, *arguments), law.cdf(upper.astype(float)), rtol=allowed, atol=1e-30
        )


def test_the_flexible_law_has_its_quantile_at_zero():
    p, shape = np.array([0.01, 0.5, 0.9]), (np.array(-1.0), np.array(0.7))
    np.testing.assert_allclose(SinhArcsinh().cdf(np.zeros(3), p, shape), p)


def table(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    x = np.arange(rows) % 2
    return pd.DataFrame(
        {"x": x, "y": np.digitize(0.5 + 0.5 * x + np.exp(0.3 * x) * rng.normal(size=rows), [0, 1.2])}
    )


def quadrature(fit, data, law, edges, variances, points=17):
    """`edges(at, x)` gives the two cut-points less the predictor, over the scale, on a grid of positions."""
    # The draws only place the grid, along their own axes.
    draws = free_draws(fit).reshape(-1, len(variances))
    root = np.linalg.cholesky(np.cov(draws.T))
    standard, volume = oracle.grid(*[(-7, 7)] * len(variances), points=points)
    at = draws.mean(axis=0) + standard @ root.T
    total = 0
    for (x, y), count in data.value_counts(["x", "y"]).items():
        bounds = [np.full(len(at), -np.inf), *edges(at, x), np.full(len(at), np.inf)]
        total += count * np.log(np.maximum(mass(law, bounds[y], bounds[y + 1]), 1e-300))
    log_prior = stats.norm.logpdf(at, scale=np.sqrt(variances)).sum(axis=1)
    exact = oracle.integrate(at, volume * np.linalg.det(root), total - total.max(), log_prior)
    return exact._replace(log_evidence=exact.log_evidence + total.max())


def free_draws(fit):
    return np.delete(fit._posterior.run.draws[0], fit.summary().index.get_loc("cutpoint[2]"), axis=2)


def z_scores(fit, exact):
    return np.abs(oracle.z_scores(free_draws(fit), exact)).max()


def plain(at, x):
    return [cut - at[:, 0] - at[:, 1] * x for cut in (0, np.exp(at[:, 2]))]


def test_cloglog_matches_quadrature_and_not_its_mirror_image():
    fit = oq.fit("y ~ x", table(), "cloglog", prior=oq.Prior(beta_cov=9.0, delta_cov=1.0))
    exact = quadrature(fit, table(), stats.gumbel_l, plain, [9, 9, 1])
    assert z_scores(fit, exact) < 4
    evidence = fit.log_marginal_likelihood().iloc[0]
    assert abs(evidence["estimate"] - exact.log_evidence) < 4 * evidence["se"]
    mirrored = oq.fit("y ~ x", table().assign(y=2 - table().y), "cloglog")
    assert abs(mirrored.summary().loc["x", "mean"] + exact.mean[1]) > 8 * mirrored.summary().loc["x", "mcse"]


@pytest.mark.parametrize(
    ("model", "law"),
    [(oq.Probit(), stats.norm), (oq.Quantile(0.4), oracle.laplace(0.4)), ("cloglog", stats.gumbel_l)],
    ids=["probit", "quantile", "cloglog"],
)
def test_a_scale_equation_matches_quadrature(model, law):
    data, prior = table(900), oq.Prior(beta_cov=9.0, delta_cov=1.0, scale_cov=0.5)
    fit = oq.fit("y ~ x", data, model, scale="~ x", prior=prior)
    assert list(fit.summary().index) == ["Intercept", "x", "delta[1]", "cutpoint[2]", "scale[x]"]
    exact = quadrature(fit, data, law, lambda at, x: plain(at, x) * np.exp(-at[:, 3] * x), [9, 9, 1, 0.5])
    assert z_scores(fit, exact) < 4
    evidence = fit.log_marginal_likelihood().iloc[0]
    assert abs(evidence["estimate"] - exact.log_evidence) < 4 * evidence["se"]
    # The model is saturated, so it reproduces each group's shares.
    shares = pd.crosstab(data.x, data.y, normalize="index")
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"x": [0, 1]}))["mean"], shares, atol=0.006)


def test_nominal_slopes_match_quadrature():
    data, prior = table(900), oq.Prior(beta_cov=9.0, delta_cov=1.0, nominal_cov=4.0)
    fit = oq.fit("y ~ x", data, "logit", nominal="~ x", prior=prior)
    assert list(fit.summary().index[-2:]) == ["nominal[1:x]", "nominal[2:x]"]

    def edges(at, x):
        return [-at[:, 0] - at[:, 2] * x, np.exp(at[:, 1]) - at[:, 0] - at[:, 3] * x]

    assert z_scores(fit, quadrature(fit, data, stats.logistic, edges, [9, 1, 4, 4])) < 4
    with pytest.raises(oq.InputError, match="no marginal likelihood"):
        fit.log_marginal_likelihood()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_nominal_interaction_does_not_depend_on_where_its_covariate_starts(sign):
    rng = np.random.default_rng(0)
    group, x, latent = rng.integers(0, 2, 1500), rng.uniform(-1, 1, 1500), rng.logistic(size=1500)
    data = pd.DataFrame({"group": group, "y": (latent > -1).astype(int) + (latent > 1 + sign * group * x)})
    fits = (oq.fit("y ~ 1", data.assign(x=x + start), "logit", nominal="group * x") for start in (0, 2015))
    near, far = (fit.summary().loc["nominal[2:group:x]"] for fit in fits)
    assert abs(near["mean"] + sign) < 3 * near["sd"]
    assert abs(near["mean"] - far["mean"]) < 4 * np.hypot(near["mcse"], far["mcse"])


def closing_gap():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 1500)
    # The middle level vanishes at the top of x's range, where no row of it holds the cut-points apart.
    latent = rng.logistic(size=len(x))
    return pd.DataFrame({"x": x, "y": (latent > 0).astype(int) + (latent > 0.7 * (1 - x))})


@pytest.mark.slow
def test_hmc_samples_up_to_where_nominal_cutpoints_would_cross():
    samplers = oq.Sampler("independence", draws=10_000), oq.Sampler("hmc", draws=2000)
    exact, hmc = (oq.fit("y ~ 1", closing_gap(), "logit", nominal="~ x", sampler=s) for s in samplers)
    one, other = exact.summary(), hmc.summary()
    assert (abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"])).all()
    assert (abs(other["sd"] / one["sd"] - 1) < 4 / np.sqrt(other["ess_tail"])).all()
    assert hmc.converged and hmc._posterior.run.divergences[0] < 0.01 * len(hmc.draws)


def test_nominal_cutpoints_never_cross_on_the_fitted_rows():
    data = closing_gap()
    posterior = oq.fit("y ~ 1", data, "logit", nominal="~ x", sampler=oq.Sampler("independence"))._posterior
    below = posterior.model.cumulative(posterior.run.draws[0, 0], np.nan, posterior.design.outcomes[0].x, 0)
    assert 0 <= np.diff(below, axis=1).min() < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [(oq.Quantile(0.3, error="sinh_arcsinh"), {}), ("cloglog", {"scale": "~ age", "nominal": "~ vote"})],
    ids=["flexible", "cloglog"],
)
def test_jax_and_numpy_agree_and_gradients_are_right(model, options):
    sampler = oq.Sampler("independence", draws=20, precision="float64")
    posterior = oq.fit("DoleLR ~ age", oq.anes96()[:300], model, sampler=sampler, **options)._posterior
    model, problem, outcome = (
        posterior.model,
        select(posterior.batch.problem, 0),
        posterior.design.outcomes[0],
    )
    position = model.position(problem, posterior.run.draws[0, 0, -1])
    points = position + 1e-6 * np.vstack([np.eye(len(position)), -np.eye(len(position))])
    rows = (outcome.x,), outcome.codes[:, None]
    up, down = np.split(model.pointwise(model.report(problem, points), problem.quantile, *rows).sum(1), 2)
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(model.log_likelihood, 1))(problem, position)
        np.testing.assert_allclose(gradient, (up - down) / 2e-6, rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(jax.jit(model.log_likelihoods)(problem, points)[: len(up)], up, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (oq.Quantile(error="sinh_arcsinh"), {"sampler": oq.Sampler("gibbs")}, "no step for a scale"),
        (oq.Probit(), {"scale": "~ x", "sampler": oq.Sampler("gibbs")}, "no step for a scale"),
        (oq.Quantile(), {"nominal": "~ x"}, "no longer a quantile"),
        (oq.Borps(), {"scale": "~ x"}, "takes no scale terms"),
        (oq.Quantile(), {"scale": "~ x", "prior": oq.Prior(penalty="lasso")}, "takes no scale terms"),
        (oq.Probit(), {"prior": oq.Prior(scale_cov=1.0)}, "scale_cov does not apply"),
        (oq.Probit(fixed_cutpoints=(0, 1)), {"nominal": "~ x"}, "none can be fixed"),
        (oq.Borps(), {"robust": True}, "takes no survey design"),
    ],
)
def test_what_does_not_combine_is_refused(model, options, message):
    with pytest.raises(oq.InputError, match=message):
        oq.fit("y ~ x", table(), model, **options)


def test_the_flexible_law_needs_three_levels_and_takes_the_formula_as_its_scale():
    model, data = oq.Quantile(error="sinh_arcsinh"), oq.anes96()
    with pytest.raises(oq.InputError, match="three levels"):
        oq.fit("vote ~ age", data, model)
    sampler = oq.Sampler("independence", draws=10)
    names = [
        list(oq.fit("PID ~ selfLR", data, model, scale=s, sampler=sampler).summary().index[-3:])
        for s in (None, "~ 1")
    ]
    assert names == [["scale[selfLR]", "skew", "tail"], ["cutpoint[6]", "skew", "tail"]]


def test_nominal_and_scale_terms_agree_with_clm():
    """The estimates and standard errors are those of R's ordinal::clm, with age and selfLR centred."""
    data = oq.anes96().assign(y=lambda table: table.PID.clip(1, 5) // 2)
    # clm adds a nominal slope to the cut-point, where we add it to the predictor.
    nominal = {
        "selfLR": (1.03499, 0.06275),
        "nominal[1:age]": (-0.011595, 0.004703),
        "nominal[2:age]": (-0.003023, 0.00464),
    }
    scale = {
        "selfLR": (0.27687, 0.0483),
        "scale[selfLR]": (-0.00548, 0.03987),
        "scale[vote]": (-1.42888, 0.18084),
    }
    for fit, theirs in [
        (oq.fit("y ~ selfLR", data, "logit", nominal="~ age"), nominal),
        (oq.fit("y ~ selfLR + educ", data, "cloglog", scale="~ selfLR + vote"), scale),
    ]:
        estimates, errors = np.array(list(theirs.values())).T
        np.testing.assert_array_less(
            np.abs(maximum_likelihood(fit)[list(theirs)] - estimates), 0.005 * errors
        )
        np.testing.assert_allclose(fit.summary().loc[list(theirs), "sd"], errors, rtol=0.1)


def maximum_likelihood(fit):
    posterior = fit._posterior
    model, problem, outcome = (
        posterior.model,
        select(posterior.batch.problem, 0),
        posterior.design.outcomes[0],
    )

    def loss(position):
        parameters = model.report(problem, position)
        return -model.pointwise(parameters, problem.quantile, (outcome.x,), outcome.codes[:, None]).sum()

    start = model.position(problem, fit.summary()["mean"].to_numpy())
    return pd.Series(
        model.report(problem, optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-8).x), model.names
    )
