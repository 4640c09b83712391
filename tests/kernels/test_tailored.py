import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from ordqr_jax._numerics.cutpoints import to_cutpoints
from ordqr_jax.kernels import _tailored
from ordqr_jax.kernels._base import Normal

FIXED = {"first": None, "first_second": np.array([0.0, 0.7]), "first_last": np.array([0.0, 2.0])}


def example(anchor, rows):
    """Two free cut-points, an sd for each row, and a third of the outcomes missing."""
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(1, 0.7, rows), rng.uniform(0.5, 1.5, rows)
    y = np.digitize(rng.normal(mean, sd), [0, 0.7, 1.5] + [2.0] * (anchor != "first"))
    observed = np.arange(rows) % 3 > 0
    prior = Normal(np.array([0.1, -0.2]), np.array([[2.0, 0.5], [0.5, 1.0]]))
    return _tailored.Target(np.where(observed, y, -1), mean, sd, prior, anchor, FIXED[anchor])


def log_posterior(target, delta):
    edges = np.r_[-np.inf, to_cutpoints(jnp.asarray(delta), target.anchor, target.fixed), np.inf]
    upper, lower = (stats.norm.cdf(edges[target.y + side], target.mean, target.sd) for side in (1, 0))
    offset = delta - target.prior.mean
    return np.log((upper - lower)[target.y >= 0]).sum() - offset @ target.prior.precision @ offset / 2


@pytest.mark.parametrize("anchor", FIXED)
def test_the_proposal_sits_at_the_mode_with_its_curvature(anchor):
    target = example(anchor, 900)
    with jax.enable_x64(True):
        centre, factor = map(np.asarray, jax.jit(lambda: _tailored.tailor(target))()[:2])
        mode = optimize.minimize(
            lambda delta: -log_posterior(target, delta), np.zeros(2), method="Nelder-Mead"
        ).x
        # One proposal sd either way, in any direction, should lose half a unit of log density.
        moves = np.array([[1, 0], [0, 1], [0.6, 0.8]]) @ np.linalg.inv(factor)
        sides = [log_posterior(target, mode + move) + log_posterior(target, mode - move) for move in moves]
        np.testing.assert_allclose(2 * log_posterior(target, mode) - np.array(sides), 1, rtol=0.05)
    assert np.linalg.norm((centre - mode) @ factor) < 0.05


def test_the_acceptance_probability_matches_scipy():
    target, old, new = example("first_last", 30), np.array([-0.4, 0.3]), np.array([0.9, -1.5])
    proposal = _tailored.Proposal(np.array([0.2, -0.5]), np.array([[2.0, 0.0], [0.7, 1.5]]))
    student = stats.multivariate_t(proposal.centre, np.linalg.inv(proposal.factor @ proposal.factor.T), df=10)
    with jax.enable_x64(True):
        exact = log_posterior(target, new) - log_posterior(target, old)
        exact += student.logpdf(old) - student.logpdf(new)
        accept = jax.jit(lambda *pair: _tailored.log_acceptance(target, proposal, *pair))
        np.testing.assert_allclose([accept(old, new), accept(new, old)], np.minimum([exact, -exact], 0))
        np.testing.assert_allclose(jax.jit(_tailored.log_proposal)(proposal, new), student.logpdf(new))
