"""With fixed cut-points and default priors, each Gibbs sampler has the posterior that the model states."""

import numpy as np
import pytest

import ordqr_jax as oq

LIMIT = 4.5
FIXED = {"fixed_cutpoints": (10, 11)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")  # With so few rows, the priors matter.
@pytest.mark.parametrize(
    ("model", "method", "n_levels"),
    [
        (oq.Quantile(0.3, **FIXED), "gibbs", 4),
        (oq.Quantile(0.3, **FIXED), "gibbs_published", 3),
        (oq.Probit(**FIXED), "gibbs", 4),
    ],
    ids=["quantile", "published", "probit"],
)
def test_means_and_evidence_are_those_of_the_collapsed_density(model, method, n_levels):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(60), rng.normal(size=(60, 4))])
    y = np.digitize(0.5 * x[:, 1] + rng.normal(size=60), np.linspace(-0.5, 0.5, n_levels - 1))
    gibbs, collapsed = (
        oq.fit_arrays(y, x, model, sampler=oq.Sampler(name, draws=4000), progress=False)
        for name in (method, "independence")
    )
    one, other = gibbs.summary(), collapsed.summary()
    assert ((one["mean"] - other["mean"]).abs() < LIMIT * np.hypot(one.mcse, other.mcse)).all()
    chib, bridge = gibbs.log_marginal_likelihood("chib").iloc[0], collapsed.log_marginal_likelihood().iloc[0]
    assert abs(chib.estimate - bridge.estimate) < LIMIT * np.hypot(chib.se, bridge.se) < 0.4
