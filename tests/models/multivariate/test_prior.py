"""The coordinates of restricted correlation matrices, and the normalising constants of their priors."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from ordqr_jax._models.multivariate.truncation import log_valid_mass
from ordqr_jax.kernels import _wishart
from ordqr_jax.kernels._base import Normal
from ordqr_jax.kernels._correlation import Structure

STRUCTURES = [
    Structure(4),
    Structure(4, zeros=((0, 2), (3, 1))),
    Structure(4, "exchangeable"),
    Structure(4, "toeplitz"),
]


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.form)
def test_any_coordinates_give_a_valid_matrix_and_the_jacobian_is_right(structure):
    @jax.jit
    @jax.vmap
    def check(free):
        jacobian, (rho, claimed) = jax.jacfwd(
            lambda u: (structure.constrain(u)[0], structure.constrain(u)), has_aux=True
        )(free)
        return structure.matrix(rho), structure.unconstrain(rho), jacobian, claimed

    free = np.random.default_rng(0).normal(size=(50, len(structure.pairs)))
    with jax.enable_x64(True):
        matrices, back, jacobians, claimed = check(free)
    assert np.linalg.eigvalsh(matrices).min() > 0
    np.testing.assert_allclose(back, free, atol=1e-7)
    rho, on_host = structure.constrain(free)
    np.testing.assert_allclose(structure.matrix(rho), matrices, atol=1e-9)
    np.testing.assert_allclose(structure.unconstrain(rho), free, atol=1e-7)
    np.testing.assert_allclose(on_host, claimed, atol=1e-7)
    np.testing.assert_allclose(claimed, np.linalg.slogdet(jacobians)[1], atol=1e-7)


def test_the_forms_have_the_entries_that_they_name():
    zeros, exchangeable, toeplitz = (
        s.matrix(np.arange(1, len(s.pairs) + 1, dtype="float32") / 8) * 8 for s in STRUCTURES[1:]
    )
    above = np.triu_indices(4, 1)
    assert zeros[above].tolist() == [1, 0, 2, 3, 0, 4]
    assert exchangeable[above].tolist() == [1] * 6
    assert toeplitz[above].tolist() == [1, 2, 3, 1, 2, 1]


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.form)
def test_the_valid_mass_is_the_share_of_normal_draws_that_are_valid(structure):
    size, count = len(structure.pairs), 100_000
    mean, covariance = np.linspace(0.4, -0.1, size), 0.2 * np.eye(size) + 0.1
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, count)
    valid = np.mean(np.linalg.eigvalsh(np.eye(4) + np.tensordot(draws, structure.basis, 1))[:, 0] > 0)
    estimate, se = log_valid_mass(structure, Normal(mean, np.linalg.inv(covariance)))
    assert abs(estimate - np.log(valid)) < 4.5 * np.hypot(se, np.sqrt((1 - valid) / valid / count))


def test_a_flat_prior_on_eight_outcomes_has_the_known_volume():
    # Joe (2006). Almost no draw from the cube is valid, so counting would fail.
    k, sd = np.arange(1, 8), 1e3
    log_volume = np.sum(k**2 * np.log(2) + k * special.betaln((k + 1) / 2, (k + 1) / 2))
    estimate, se = log_valid_mass(Structure(8), Normal(np.zeros(28), np.eye(28) / sd**2))
    assert se < 0.02
    assert abs(estimate - log_volume - 28 * stats.norm.logpdf(0, scale=sd)) < 4.5 * se


def test_the_inverse_wishart_density_is_scipys():
    law = _wishart.InverseWishart(5.5, np.array([[2.0, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]]))
    theirs = stats.invwishart(*law, seed=0)
    point = theirs.rvs()
    assert jax.jit(_wishart.log_density)(point, law) == pytest.approx(theirs.logpdf(point), abs=1e-3)
