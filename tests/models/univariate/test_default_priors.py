import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")


def simulated(rows, slopes, cutpoints, scale=1.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, len(slopes)))
    return (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(y=np.digitize(x @ slopes + scale * rng.normal(size=rows), cutpoints))
    )


NARROW = simulated(1000, np.full(20, 0.7), [0, 1, 1.5], scale=6)


def counts(fit):
    return fit.predict(draws=2000)["mean"].sum().to_numpy()


def about_priors(fit):
    return " ".join(text for text in fit.warnings if "prior" in text)


@pytest.mark.parametrize(
    ("free", "fixed"),
    [
        (oq.Probit(), oq.Probit(fixed_cutpoints=(0, 1))),
        (oq.Logit(), oq.Logit(fixed_cutpoints=(-300, 100), anchor="first_second")),
        (oq.Quantile(0.4), oq.Quantile(0.4, fixed_cutpoints=(0, 1))),
    ],
    ids=["probit", "logit", "quantile"],
)
def test_each_identification_gives_the_same_probabilities(free, fixed):
    one, other = (oq.fit("y ~ .", NARROW, model) for model in (free, fixed))
    # A count's posterior sd is at most its root, and each mean is of some 1,000 effective draws.
    assert np.all(np.abs(counts(one) - counts(other)) < 0.2 + 4 * np.sqrt(2 * counts(one) / 1000))
    assert not about_priors(other)


@pytest.mark.parametrize("prior", [oq.Prior(beta_cov=1e4), oq.Prior(defaults=1)], ids=["stated", "first"])
def test_a_prior_that_does_not_scale_keeps_its_meaning_and_is_warned_of(prior):
    fit = oq.fit("y ~ .", NARROW, oq.Probit(fixed_cutpoints=(0, 1.5)), prior=prior)
    observed = NARROW.y.isin([1, 2]).sum()
    assert counts(fit)[1:3].sum() == pytest.approx(observed - 21, abs=4)
    assert "does not scale with sigma" in about_priors(fit) and "sigma" in about_priors(fit)


@pytest.mark.parametrize(
    ("table", "name"),
    [(simulated(800, [12, 1], [-12, 0, 12]), "x0"), (simulated(3000, [1], [-1, -0.995, 1]), "delta[1]")],
    ids=["strong predictor", "rare level"],
)
def test_the_defaults_move_nothing_and_the_first_ones_say_how_far_they_do(table, name):
    priors = oq.Prior(beta_cov=1e8, delta_cov=1e4), oq.Prior(), oq.Prior(defaults=1)
    flat, default, first = (oq.fit("y ~ .", table, oq.Probit(), prior=prior) for prior in priors)
    exact, now, then = (fit.summary().loc[name] for fit in (flat, default, first))
    assert abs(now["mean"] - exact["mean"]) < 0.25 * exact["sd"]
    assert not about_priors(default) and not about_priors(flat)
    assert abs(then["mean"] - exact["mean"]) > 0.5 * exact["sd"]
    assert "The default prior moves" in about_priors(first)


def test_a_saved_fit_keeps_its_defaults(tmp_path):
    for defaults in (1, 2):
        fit = oq.fit("y ~ x0", NARROW, oq.Probit(fixed_cutpoints=(0, 1)), prior=oq.Prior(defaults=defaults))
        fit.save(tmp_path / "fit.nc")
        opened = oq.load(tmp_path / "fit.nc")
        np.testing.assert_allclose(opened.log_marginal_likelihood(), fit.log_marginal_likelihood())


def two_spreads(rows, columns):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x").assign(wide=np.arange(rows) % 2)
    latent = 0.5 * table.x0 + np.exp(0.5 * table.wide) * rng.normal(size=rows)
    return table.assign(y=np.digitize(latent, [-1, 0, 1]), narrow=1 - table.wide)


SPREADS = two_spreads(400, 8)
LOCATION = "y ~ . - narrow"


def agree(one, other, sign=1):
    """Within Monte Carlo error, and the twentieth of an sd by which the default priors may differ."""
    error = np.hypot(one["mcse"], other["mcse"])
    return abs(one["mean"] - sign * other["mean"]) < 4 * error + 0.05 * one["sd"]


@pytest.mark.parametrize("span", [1, 30])
def test_each_identification_gives_the_same_scale_equation(span):
    models = oq.Probit(), oq.Probit(fixed_cutpoints=(0, span))
    free, fixed = (oq.fit(LOCATION, SPREADS, model, scale="~ wide") for model in models)
    assert agree(*(fit.summary().loc["scale[wide]"] for fit in (free, fixed)))
    assert not about_priors(fixed)


def test_nominal_slopes_do_not_pull_a_scale_equation_towards_its_baseline():
    table, names = two_spreads(1500, 3), ["wide", "narrow"]
    fits = [oq.fit("y ~ wide", table, "logit", scale=name, nominal="x0 + x1 + x2") for name in names]
    assert agree(*(fit.summary().loc[f"scale[{name}]"] for fit, name in zip(fits, names, strict=True)), -1)


def test_a_stated_prior_that_pulls_a_scale_equation_is_warned_of():
    priors = oq.Prior(), oq.Prior(beta_cov=100)
    default, stated = (oq.fit(LOCATION, SPREADS, "probit", scale="~ wide", prior=prior) for prior in priors)
    one, other = (fit.summary().loc["scale[wide]"] for fit in (default, stated))
    assert other["mean"] - one["mean"] > 0.3 * one["sd"]
    assert "error's width" in about_priors(stated) and "scale[wide]" in about_priors(stated)
    assert not about_priors(default)
