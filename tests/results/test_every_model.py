"""Each kind of model gets every result through the same code."""

import numpy as np
import pytest

import ordqr_jax as oq
from ordqr_jax._models import KINDS, parse_spec
from ordqr_jax._results.computed.changes import default_effects
from ordqr_jax._results.computed.effects import effect_records
from ordqr_jax._results.shown.record import fit_records
from ordqr_jax._results.shown.report import report
from tests.results.survey import unsampled


def fit_of(kind):
    data = oq.anes96()[::12].assign(PID=lambda table: table["PID"] // 3)
    spec = parse_spec({"kind": kind})
    if not spec._several_outcomes:
        return unsampled("PID ~ age", data, spec)
    data["vote"] = data["vote"].where(data["TVnews"] > 0)
    return unsampled(["PID ~ age", "vote ~ age + educ"], data, spec)


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    return fit_of(request.param)


def of_first_outcome(table):
    return table["PID"] if "outcome" in table.columns.names else table


def test_effects_are_differences_of_predictions_and_survive_saving(fit, tmp_path):
    table = fit._posterior.design.table
    before, after = (of_first_outcome(fit.predict(table.assign(age=age)))["mean"] for age in (20, 80))
    effects = fit.effects({"age": 80}, before={"age": 20})
    np.testing.assert_allclose(effects["mean"][:3], (after - before).mean(), atol=1e-12)
    fit.save(tmp_path / "fit.nc")
    loaded = oq.load(tmp_path / "fit.nc")
    assert loaded.effects({"age": 80}, before={"age": 20}).equals(effects)
    assert loaded.predict().equals(fit.predict())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")
def test_the_other_results(fit):
    posterior, undefined = fit._posterior, fit._posterior.model.undefined
    mean = of_first_outcome(fit.predict())["mean"]
    drawn = of_first_outcome(fit.predict_draws()).to_numpy()
    z = ((drawn == 0).mean() - mean[0].mean()) / np.sqrt(mean[0].mean() * (1 - mean[0].mean()) / drawn.size)
    assert abs(z) < 4
    medians = of_first_outcome(fit.predict_quantile())
    middle = (mean.cumsum(axis=1) < 0.5).sum(axis=1)
    assert ((medians["lower"].cat.codes <= middle) & (middle <= medians["upper"].cat.codes)).all()
    if "prior" in undefined:
        with pytest.raises(oq.InputError, match="prior"):
            fit.effects(prior=True)
    else:
        assert np.isfinite(fit.effects(prior=True)).all(axis=None)
    # With draws this close together, both figures are about the log likelihood.
    (row,) = oq.compare([fit], loo=True).itertuples()
    assert row.elpd_loo == pytest.approx(-row.dic / 2, abs=0.5)
    assert np.isnan(row.bayes_factor) == ("evidence" in undefined)
    effects = effect_records(posterior, default_effects(posterior.design))
    page = report(posterior, {"fits": fit_records(posterior, None, posterior.dic(), effects, None)})
    assert page.count("<img") == 4
    assert fit.plot_coefficients(comparable=True).axes
