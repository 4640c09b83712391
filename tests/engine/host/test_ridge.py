"""The flexible law's sampler, against importance sampling in other coordinates and other code."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ordqr_jax as oq
from ordqr_jax._engine.host import ridge
from ordqr_jax._engine.host.approximation import first_guess
from ordqr_jax._engine.host.target import Target
from ordqr_jax._engine.prepare import prepare
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Data, Layout
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")

P = 0.25
# The rows at each of four levels, for x = 0 and x = 1.
COUNTS = np.array([[90, 65, 40, 25], [25, 50, 65, 80]])
# Of the intercept, the slope, two deltas, the scale's slope, the skew and the tail.
VARIANCES = np.array([9, 9, 1, 1, 0.5, 0.36, 0.16])


@pytest.fixture(scope="module")
def exact():
    """Given the shapes, five cumulative shares fix the other five parameters.

    So the shapes come from their prior and the shares from their Dirichlet posteriors. A weight is the
    parameters' prior, times the Jacobian, times the chance of the one split of rows that remains.
    """
    rng, size = np.random.default_rng(0), 500_000
    skew, tail = rng.normal(size=(2, size)) * np.sqrt(VARIANCES[5:, None])
    groups = COUNTS[0], np.array([COUNTS[1, 0], COUNTS[1, 1:3].sum(), COUNTS[1, 3]])
    shares = np.vstack([rng.dirichlet(counts + 1, size).cumsum(axis=1).T[:-1] for counts in groups])
    scores = special.ndtri(np.vstack([shares, np.full(size, P)]))
    angles = (np.arcsinh(scores) + skew) / np.exp(tail)
    low, middle, high, other_low, other_high = np.sinh(angles[:5]) - np.sinh(angles[5])
    scale = (high - low) / (other_high - other_low)
    gaps = np.log([middle - low, high - middle])
    at = np.array([-low, low - scale * other_low, *gaps, np.log(scale), skew, tail]).T

    slopes = np.cosh(angles) / np.exp(tail) / np.hypot(1, scores) / stats.norm.pdf(scores)
    log_jacobian = np.log(slopes[:5].prod(axis=0) * scale / (other_high - other_low)) - gaps.sum(axis=0)
    other_middle = other_low + (middle - low) / scale
    below = special.ndtr(np.sinh(np.exp(tail) * np.arcsinh(other_middle + np.sinh(angles[5])) - skew))
    split = (below - shares[3]) / (shares[4] - shares[3])
    log_weights = (
        stats.norm.logpdf(at[:, :5], scale=np.sqrt(VARIANCES[:5])).sum(axis=1)
        + log_jacobian
        + COUNTS[1, 1:3] @ np.log([split, 1 - split])
        + sum(special.gammaln(counts + 1).sum() - special.gammaln((counts + 1).sum()) for counts in groups)
    )
    weights = special.softmax(log_weights)
    assert 1 / (weights**2).sum() > 100_000, "the oracle's own error must be small beside the sampler's"
    mean = weights @ at
    log_evidence = special.logsumexp(log_weights) - np.log(size)
    return oracle.Exact(mean, np.sqrt(weights @ (at - mean) ** 2), log_evidence, np.nan)


def fit_counts():
    x, y = np.indices(COUNTS.shape).reshape(2, -1)
    prior = oq.Prior(beta_cov=9.0, delta_cov=1.0, scale_cov=0.5, shape_cov=VARIANCES[5:].tolist())
    return oq.fit(
        "y ~ x",
        pd.DataFrame({"x": x, "y": y, "n": COUNTS.ravel()}),
        oq.Quantile(P, error="sinh_arcsinh"),
        weights="n",
        prior=prior,
        sampler=oq.Sampler("independence", draws=10_000),
    )


def largest_z(fit, exact):
    free = ~fit.summary().index.str.startswith("cutpoint")
    return np.abs(oracle.z_scores(fit._posterior.run.draws[0][..., free], exact)).max()


def test_the_draws_and_the_evidence_match_importance_sampling(exact):
    fit = fit_counts()
    assert largest_z(fit, exact) < 4
    evidence = fit.log_marginal_likelihood().iloc[0]
    assert abs(evidence["estimate"] - exact.log_evidence) < 4 * evidence["se"]


def test_that_check_fails_if_the_tables_density_is_misstated(exact, monkeypatch):
    right = ridge.Ridge._log_density
    monkeypatch.setattr(ridge.Ridge, "_log_density", lambda *arguments: 0.9 * right(*arguments))
    assert largest_z(fit_counts(), exact) > 4


def test_a_spline_that_would_rise_between_nodes_is_held_down():
    nodes = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4)])
    # Two nodes stand on a mesa, between cliffs.
    on_top = (nodes[:, 1] == 0) & np.isin(nodes[:, 0], [0, 1])
    edges, masses = ridge._table(nodes, np.where(on_top, 0.0, -150.0), nodes[on_top])
    along = (masses / ridge._volumes(edges))[18:24, 18]
    assert along.max() < np.e * along[[0, -1]].min()


def test_the_lattice_stays_near_the_mass_where_the_shapes_are_weakly_identified():
    """Three rows in four are at the top level, so the data do not show the error's upper tail."""
    rng, spec = np.random.default_rng(0), oq.Quantile(0.1, error="sinh_arcsinh")
    x = rng.random((40, 500, 2))
    y = np.digitize(x @ [5, 6] - 4 + oracle.laplace(0.1).ppf(rng.random(x.shape[:2])), [0, 2, 4])
    columns = np.concatenate([np.ones((40, 500, 1)), x, x - 0.5], axis=2)
    layout = Layout(("y",), (("Intercept", "a", "b"),), (4,), scale_columns=("a", "b"))
    data, model = Data((columns,), y[..., None], np.ones((1, 500))), build_model(spec, layout, oq.Prior())
    batch = prepare(model, data, [0.1], oq.Prior(), oq.Sampler(), list(range(40)))
    target = Target(model, batch.problem, batch.streams, 0)
    with np.errstate(all="ignore"):
        centres = ridge._mode(target)[0]
        heights = target.log_density(np.stack([centres, first_guess(target)[0]], axis=1))
    # Newton's steps alone end some of these searches below the guess that they began from.
    assert (heights[:, 0] > heights[:, 1]).all()
