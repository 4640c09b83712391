"""A session at the keyboard: many formulas in one process."""

import gc
import itertools
import tracemalloc

import pytest

import ordqr_jax as oq
from ordqr_jax._engine.compiled import executables
from tests.compilations import compilations

COLUMNS = ["TVnews", "selfLR", "ClinLR", "DoleLR", "age", "educ", "income", "I(age > 45)"]

pytestmark = pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")


def explore(columns, model, method="auto"):
    data = oq.anes96()[:200]
    sampler = oq.Sampler(method, draws=200)
    fit = oq.fit(f"PID ~ {' + '.join(columns)}", data, model, sampler=sampler, progress=False)
    return fit.summary(), fit.effects(), fit.predict(data[:5]), fit.dic(), fit.log_marginal_likelihood()


def test_ordinary_fits_of_any_shape_compile_nothing():
    with compilations() as compiled:
        for size, model in enumerate([oq.Quantile([0.25, 0.5]), oq.Probit(), oq.Logit(), oq.Cloglog()], 1):
            explore(COLUMNS[:size], model)
    assert not compiled


def test_a_compiled_sampler_serves_every_formula_of_its_shape(monkeypatch):
    monkeypatch.setenv("ORDQR_NO_CACHE", "1")
    executables.forget()
    with compilations() as first:
        explore(["age"], oq.Quantile(0.5), "gibbs")
    with compilations() as later:
        explore(["educ"], oq.Quantile(0.5), "gibbs")
        explore(["income"], oq.Quantile(0.3), "gibbs")
    assert len(first) == 2
    assert not later


@pytest.mark.slow
def test_memory_stays_bounded_over_200_formulas():
    choices = (columns for size in range(1, 7) for columns in itertools.combinations(COLUMNS, size))
    formulas = list(choices)[:200]

    def held_after(formulas):
        for columns in formulas:
            explore(columns, oq.Logit())
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(formulas[:150])
    tracemalloc.start()
    try:
        growth = held_after(formulas[150:])
    finally:
        tracemalloc.stop()
    # The draws of one fit take over 100 kB, so keeping even those would show.
    assert growth < 50 * 50_000
