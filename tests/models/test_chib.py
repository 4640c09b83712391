import numpy as np
import pytest
from scipy.signal import lfilter

from ordqr_jax._models.chib import log_ratio


def autoregressions(seed, shape, correlation=0.8):
    """Standard normal series along the last axis."""
    noise = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 100))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[..., 100:]


def test_errors_match_the_spread_when_terms_are_correlated_with_each_other_and_over_time():
    shared, own = autoregressions(0, (2, 300, 4, 1000))
    runs = [log_ratio([0.5 * a - 2000], [0.5 * a + 0.2 * b]) for a, b in zip(shared, own, strict=True)]
    estimates, errors = np.array(runs).T
    z = (estimates - (-2000 - 0.2**2 / 2)) / errors
    assert abs(z.mean()) < 4 / np.sqrt(300)
    assert z.std() == pytest.approx(1, abs=4 / np.sqrt(600))


def test_a_constant_has_no_error_and_a_mean_of_zeros_has_no_estimate():
    assert log_ratio([np.full((1, 50), -3.0)], []) == (-3.0, 0.0)
    assert np.isnan(log_ratio([np.full((2, 50), -np.inf)], [])).all()
    assert log_ratio([np.tile([0.0, -np.inf], (2, 25))], [])[0] == pytest.approx(np.log(0.5))
