import numpy as np
import pytest
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._likelihood.groups.population import blurred_cdf
from tests import panels

SPECS = [oq.Probit(), oq.Logit(), oq.Cloglog(), oq.StudentT(2), oq.Quantile(0.1), oq.Quantile(0.75)]


@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec.kind)
@pytest.mark.parametrize("sd", [0.0, 0.01, 1.0, 4.0])
def test_the_cdf_is_averaged_over_a_normal_shift(spec, sd):
    link = panels.prepared("y ~ x", panels.simulate([5] * 10), spec)[1].link
    x, nodes = np.linspace(-30, 30, 61), np.linspace(-8, 8, 4001)
    with np.errstate(over="ignore"):
        exact = panels.cdf_of(spec)(x[:, None] - sd * nodes) @ stats.norm.pdf(nodes) * (nodes[1] - nodes[0])
    found = blurred_cdf(link, x, np.array(sd), np.array(spec._quantiles[0], float), ())
    np.testing.assert_allclose(found, exact, atol=1e-4)
