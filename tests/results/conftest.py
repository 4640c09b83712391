import pytest

import ordqr_jax as oq
from tests.results.survey import FORMULA, LEVELS, QUANTILES, survey


@pytest.fixture(scope="session")
def sweep():
    """A real fit to weighted rows with a factor, a calendar year, huge numbers and awkward labels."""
    sampler = oq.Sampler("independence", draws=1000)
    return oq.fit(FORMULA, survey(), oq.Quantile(QUANTILES), levels=LEVELS, weights="n", sampler=sampler)
