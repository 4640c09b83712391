import copy

import numpy as np
import pandas as pd
import pytest

import ordqr_jax as oq
from ordqr_jax._engine import score
from ordqr_jax._engine.host.corrected import PRECISION
from tests.engine.host.test_sampler import survey


@pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")
@pytest.mark.parametrize(("rows", "is_used"), [(5000, True), (150, False)])
def test_the_shortcut_moves_neither_dic_nor_the_evidence(rows, is_used, monkeypatch):
    x, y = survey(rows, columns=3)
    fit = oq.fit("y ~ .", pd.DataFrame(x[:, 1:4]).add_prefix("x").assign(y=y), oq.Quantile([0.3, 0.6]))
    other, used, real = copy.deepcopy(fit), [], score.corrected
    exact = fit.dic(), fit.log_marginal_likelihood()
    monkeypatch.setattr(score, "_MOST_EXACT_SECONDS", 0)
    monkeypatch.setattr(score, "corrected", lambda *given: used.append(real(*given)) or used[-1])
    # Four times the precision that the correction asks for. DIC has four times the mean's error.
    np.testing.assert_allclose(other.dic()["dic"], exact[0]["dic"], rtol=0, atol=16 * PRECISION)
    np.testing.assert_allclose(
        other.log_marginal_likelihood()["estimate"], exact[1]["estimate"], rtol=0, atol=4 * PRECISION
    )
    assert [values is not None for values in used] == [is_used] * 4
