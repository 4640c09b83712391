import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from ordqr_jax._results.checks.diagnostics import converged, summarise


@pytest.mark.parametrize(("chains", "length"), [(4, 1000), (2, 333), (3, 40)])
def test_agrees_with_arviz(chains, length):
    noise = np.random.default_rng(0).normal(size=(chains, length))
    series = [lfilter([1], [1, -rho], noise) for rho in (-0.5, 0.0, 0.6, 0.97)]
    held = np.repeat(noise, 3, axis=1)[:, :length]  # Ties, as rejected moves make.
    draws = np.stack([*series, held, np.exp(3 * noise), 1e9 + noise + np.arange(chains)[:, None]], axis=-1)
    ours, axes = summarise(draws), {"chain_axis": 0, "draw_axis": 1}
    np.testing.assert_allclose(ours["r_hat"], array_stats.rhat(draws, **axes), rtol=1e-4)
    np.testing.assert_allclose(ours["ess_bulk"], array_stats.ess(draws, **axes, method="bulk"), rtol=1e-3)
    tail = array_stats.ess(draws, **axes, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(ours["ess_tail"], tail, rtol=1e-3)
    np.testing.assert_allclose(ours["mcse"], array_stats.mcse(draws, **axes, method="mean"), rtol=1e-3)
    np.testing.assert_allclose(
        [ours["lower"], ours["upper"]], np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    )


def test_stuck_or_broken_chains_never_count_as_converged():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 5))
    draws[0, :, 1] = draws[0, 0, 1]
    draws[..., 2] = 1.0
    draws[0, 0, 3:] = np.nan, np.inf
    assert converged(summarise(draws)).tolist() == [True, False, False, False, False]
