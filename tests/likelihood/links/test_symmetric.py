import jax
import numpy as np
import pytest
from scipy import integrate, stats

from ordqr_jax._likelihood.links.logistic import Logistic
from ordqr_jax._likelihood.links.normal import StandardNormal
from ordqr_jax._likelihood.links.student import Student

LAWS = {
    "normal": (StandardNormal(), stats.norm(), lambda x: -x),
    "logistic": (Logistic(), stats.logistic(), lambda x: -np.tanh(x / 2)),
    **{
        f"t{df:g}": (Student(df), stats.t(df), lambda x, df=df: -(df + 1) * x / (df + x * x))
        for df in (0.5, 3.7, 60.0, 1e6)
    },
}
# Powers of two, so that float32 holds every edge exactly.
BINS = np.array(
    [
        (start, start + width)
        for start in (-64, -6, -1, -(2.0**-14), 0, 0.5, 3, 12, 40)
        for width in (2.0**-13, 2.0**-7, 2.0**-5, 1, 2, 16, np.inf)
    ]
    + [(-np.inf, end) for end in (-200, -5, 0, 2, 30)]
)


def by_quadrature(law, score, lower, upper):
    """The bin's log probability, and its first two derivatives in the mean."""
    peak = np.clip(0, lower, upper)
    top = law.logpdf(peak)

    def side(length):
        # Over log distance from the peak, every one of these laws is smooth and short-tailed.
        distance = np.exp(grid := np.linspace(-45, np.log(min(abs(length), 1e30)), 8001))
        return integrate.simpson(
            np.exp(law.logpdf(peak + np.sign(length) * distance) - top) * distance, x=grid
        )

    mass = sum(side(length) for length in (lower - peak, upper - peak) if length)
    edges = np.clip([lower, upper], -1e100, 1e100)
    heights = np.exp(law.logpdf(edges) - top) / mass * [1, -1]
    return top + np.log(mass), heights.sum(), -heights @ score(edges) - heights.sum() ** 2


@pytest.mark.parametrize("name", LAWS)
def test_bins_and_their_derivatives_match_quadrature(name):
    link, law, score = LAWS[name]
    exact = np.array([by_quadrature(law, score, *edges) for edges in BINS]).T

    def value(mean, lower, upper):
        return link.log_bin_probability(mean, lower, upper, None)

    def all_three(*bin_):
        return value(*bin_), *jax.value_and_grad(jax.grad(value))(*bin_)

    # A second derivative is a difference of terms the size of the first one's square.
    sizes = 1 + np.abs([exact[0], exact[1], exact[1] ** 2])
    for dtype, allowed in [(np.float64, [1e-8, 1e-7, 1e-4]), (np.float32, [2e-5, 2e-4, 2e-3])]:
        with jax.enable_x64(True):
            found = jax.jit(jax.vmap(all_three))(np.zeros(len(BINS), dtype), *BINS.T.astype(dtype))
        assert found[0].dtype == dtype
        np.testing.assert_array_less((np.abs(np.array(found) - exact) / sizes).max(axis=1), allowed)


@pytest.mark.parametrize("name", LAWS)
def test_the_cdf_matches_scipy_and_the_rough_inverse_is_ordered(name):
    link, law, _ = LAWS[name]
    x = np.array([-np.inf, -1e4, -30, -4, -0.3, 0, 1e-9, 2, 9, np.inf])
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(link.cdf)(x, None), law.cdf(x), rtol=1e-9, atol=1e-300)
        edges = jax.jit(link.rough_inverse_cdf)(np.array([1e-7, 0.2, 0.5, 0.51, 1 - 1e-7]), None)
    assert np.all(np.isfinite(edges)) and np.all(np.diff(edges) > 0)
