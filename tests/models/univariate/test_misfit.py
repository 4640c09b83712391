import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._engine import sampling
from ordqr_jax._engine.prepare import prepare
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Data, Layout
from ordqr_jax._numerics.arrays import select
from tests import oracle


def rejections(errors, p, sets, rows=500, levels=5):
    rng = np.random.default_rng(0)
    x = np.concatenate([np.ones((sets, rows, 1)), rng.normal(size=(sets, rows, 2))], axis=2)
    spread = oracle.laplace(p).std()
    latent = spread * x @ [0, 1, -0.5] + errors(rng, x, spread)
    y = np.digitize(latent, np.quantile(latent, np.arange(1, levels) / levels))
    model = build_model(oq.Quantile(p), Layout(("y",), (("a", "b", "c"),), (levels,)), oq.Prior())
    sampler, ones = oq.Sampler("stand_in", chains=1, draws=200), np.ones(rows)
    batch = prepare(model, Data((x,), y[..., None], ones[None]), [p], oq.Prior(), sampler, range(sets))
    draws = sampling.run(batch, sampler, 0).draws
    return sum(bool(model.misfit(select(batch.problem, i), draws[i], x[i], y[i], ones)) for i in range(sets))


@pytest.mark.parametrize(("p", "rows", "levels"), [(0.5, 500, 5), (0.1, 200, 3), (0.75, 300, 2)])
def test_it_fires_on_under_a_twentieth_of_data_sets_when_the_law_is_true(p, rows, levels):
    def errors(rng, x, spread):
        return oracle.laplace(p).ppf(rng.random(x.shape[:2]))

    assert rejections(errors, p, 300, rows, levels) <= 0.05 * 300


@pytest.mark.parametrize(
    "errors",
    [
        lambda rng, x, spread: spread * rng.normal(size=x.shape[:2]),
        lambda rng, x, spread: oracle.laplace(0.15).ppf(rng.random(x.shape[:2])) * np.exp(0.4 * x[..., 2]),
    ],
    ids=["normal", "heteroscedastic"],
)
def test_it_fires_on_other_errors(errors):
    assert rejections(errors, 0.15, 20, rows=800) >= 18


def test_the_warning_names_the_remedy_and_the_remedy_ends_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    data = pd.DataFrame(
        {"x": x, "y": np.digitize(x + stats.norm.rvs(size=2000, random_state=rng), [-1, 0, 1])}
    )
    with pytest.warns(oq.FitWarning, match='reject the asymmetric Laplace.*error="sinh_arcsinh"'):
        oq.fit("y ~ x", data, oq.Quantile(0.15))
    assert not oq.fit("y ~ x", data, oq.Quantile(0.15, error="sinh_arcsinh")).warnings
