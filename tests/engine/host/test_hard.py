"""Posteriors that fail the first pilot, against quadrature, by a warped proposal and by HMC in NumPy."""

import numpy as np
import pytest

import ordqr_jax as oq
from ordqr_jax._engine import sampling
from ordqr_jax._engine.host import hard
from ordqr_jax._engine.host.gradient import Gradient
from ordqr_jax._engine.host.hamiltonian import HostHmc
from ordqr_jax._engine.host.target import Target
from ordqr_jax._engine.host.warp import Warp
from tests import oracle
from tests.engine.host.test_sampler import problems


@pytest.fixture(scope="module")
def rare():
    """Three rows make up a category, and all have the top level. Only the prior ends its coefficient."""
    y = np.append(np.digitize(0.5 + 2 * np.random.default_rng(0).laplace(size=200), [0, 2]), [2, 2, 2])
    x = np.c_[np.ones(203), np.arange(203) >= 200]
    distinct, counts = np.unique(np.c_[x, y], axis=0, return_counts=True)
    at, volume = oracle.grid((-0.8, 1.8), (-6, 150), (-0.1, 1.5), points=61)
    cutpoints = np.c_[np.zeros(len(at)), np.exp(at[:, 2])]
    rows = oracle.row_log_likelihoods(distinct[:, :2], distinct[:, 2].astype(int), 0.5, at[:, :2], cutpoints)
    exact = oracle.integrate(at, volume, rows @ counts, -(at**2) @ [1 / 1800, 1 / 1800, 1 / 2])
    return problems(x, y, oq.Quantile(), oq.Prior(beta_cov=900.0, delta_cov=1.0)), exact


def worst_z(rare, method, draws):
    result = sampling.run(rare[0], oq.Sampler(draws=draws), 0)
    assert result.methods == (method,) and result.timings.compile == 0
    return np.abs(oracle.z_scores(result.draws[0], rare[1])).max()


def test_a_warped_proposal_matches_quadrature(rare):
    assert worst_z(rare, "independence", 10_000) < 4


def test_that_check_fails_without_the_warps_jacobian(rare, monkeypatch):
    monkeypatch.setattr(Warp, "draw", lambda self, standard, _: (self(standard)[0], 0.0))
    monkeypatch.setattr(
        "ordqr_jax._engine.pilot.Pilot.fits_well", lambda _, needed=0: np.atleast_1d(needed) > 0.7
    )
    assert worst_z(rare, "independence", 10_000) > 6


def test_hmc_matches_quadrature(rare, monkeypatch):
    monkeypatch.setattr(hard, "_EFFICIENCY", 2)
    assert worst_z(rare, "hmc", 2000) < 4


def test_that_check_fails_if_hmc_leaves_the_jacobian_out_of_its_test(rare, monkeypatch):
    real = HostHmc._at

    def wrong(self, standard):
        walkers = real(self, standard)
        return walkers._replace(log_density=self.gradient(walkers.position)[0])

    monkeypatch.setattr(hard, "_EFFICIENCY", 2)
    monkeypatch.setattr(HostHmc, "_at", wrong)
    monkeypatch.setattr(HostHmc, "seconds", lambda *_: 0)
    monkeypatch.setattr("ordqr_jax._numerics.leapfrog._MOST_LEAPFROGS", 3)
    assert worst_z(rare, "hmc", 1000) > 6


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (oq.Quantile(0.1, fixed_cutpoints=(0, 1)), {}),
        (oq.Quantile(0.3, error="sinh_arcsinh"), {}),
        (oq.Cloglog(), {"scale": "~ educ"}),
    ],
    ids=["fixed", "flexible", "scale"],
)
@pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")
def test_the_gradient_is_that_of_the_exact_density(model, terms):
    data = oq.anes96().assign(y=lambda table: table["PID"] // 2)
    posterior = oq.fit("y ~ selfLR + age", data, model, sampler=oq.Sampler(draws=50), **terms)._posterior
    batch = posterior.batch
    target = Target(batch.model, batch.problem, batch.streams, 0)
    positions = batch.model.position(target.for_points, posterior.run.draws[:, 0])[0]
    values, gradients = Gradient(target)(positions)
    np.testing.assert_allclose(values, target.log_density(positions[None])[0], atol=2e-3)
    moves = 0.1 * (positions[::-1] - positions)
    changes = (target.log_density((positions + moves)[None]) - target.log_density((positions - moves)[None]))[
        0
    ]
    assert np.std(changes - 2 * (gradients * moves).sum(axis=1)) < 0.05 * changes.std()


def test_ctrl_c_keeps_hmcs_draws(rare, monkeypatch):
    def interrupt(share):
        raise KeyboardInterrupt

    monkeypatch.setattr(hard, "_EFFICIENCY", 2)
    partial = sampling.run(rare[0], oq.Sampler(), 0, interrupt)
    assert partial.interrupted and partial.methods == ("hmc",) and 0 < partial.draws.shape[2] < 100
