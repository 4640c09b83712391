import numpy as np
import pytest

import ordqr_jax as oq
from tests.results.survey import LEVELS, exact_probabilities, survey


def test_the_groups_line_up_by_draw_and_by_case(sweep):
    tree = sweep.to_datatree(quantile=0.4, log_likelihood=True, posterior_predictive=True, draws=400)
    data = survey()
    cases = data.loc[data.index.repeat(data["n"])]
    codes = cases["rating"].map(LEVELS.index).to_numpy()
    exact = exact_probabilities(sweep, 0.4, cases).reshape(4, 1000, len(cases), 4)[:, :100]
    np.testing.assert_array_equal(tree["observed_data"]["y"], codes)
    np.testing.assert_allclose(tree["log_likelihood"]["y"], np.log(exact[:, :, np.arange(len(codes)), codes]))
    np.testing.assert_array_equal(
        tree["posterior"]["beta"][1, :, 1], sweep.draws.loc[(0.4, 1), "year"].iloc[:100]
    )
    lowest, p = (tree["posterior_predictive"]["y"] == 0).to_numpy(), exact[..., 0]
    assert np.abs((lowest - p).sum(axis=(0, 1)) / np.sqrt((p * (1 - p)).sum(axis=(0, 1)))).max() < 5
    assert tree["sample_stats"]["moved"].mean() == pytest.approx(sweep._posterior.run.acceptance[1], abs=0.08)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gives_our_loo(sweep):
    az = pytest.importorskip("arviz")
    both = {str(quantile): sweep.to_arviz(quantile=quantile) for quantile in (0.4, 0.6)}
    found, ours = az.loo(both["0.4"]), sweep.loo()["elpd_loo"]
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(ours[0.4], abs=0.05)
    assert az.compare(both).index[0] == str(ours.idxmax())


def test_what_arviz_would_get_wrong_is_refused(sweep):
    with pytest.raises(oq.InputError, match="would pool"):
        sweep.to_arviz()
    with pytest.warns(oq.FitWarning):
        fractional = oq.fit("vote ~ age", oq.anes96()[:50].assign(w=1.5), "logit", weights="w")
    with pytest.raises(oq.InputError, match="fractional"):
        fractional.to_arviz()


def test_prior_draws_follow_the_stated_prior():
    prior = oq.Prior(beta_mean=[1, -2], beta_cov=[4, 0.25])
    draws = oq.fit("vote ~ educ", oq.anes96()[:50], "logit", prior=prior).prior_draws(4000)
    standard = (draws - [1, -2]) / [2, 0.5]
    assert np.abs(standard.mean()).max() < 4 / np.sqrt(4000)
    assert np.abs(standard.std() - 1).max() < 4 / np.sqrt(2 * 4000)
