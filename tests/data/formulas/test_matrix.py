import formulaic
import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from ordqr_jax._data import build_design

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "y": RNG.integers(0, 3, 200),
        "a": RNG.normal(size=200),
        "b:c": RNG.normal(size=200),
        "f": RNG.choice(list("pqr"), 200),
        "g.h": RNG.choice(["u", "v w", "x"], 200),
        "k": RNG.integers(0, 3, 200) / 2 + 0.25,
    }
)
VARIABLES = st.sampled_from(["a", "`b:c`", "f", "g.h", "C(k)", "I(a**2+1)", "C(a>0)"])
TERMS = st.tuples(st.sampled_from(":*"), st.lists(VARIABLES, min_size=1, max_size=3, unique=True))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(terms=st.lists(TERMS, min_size=1, max_size=3), intercept=st.sampled_from(["", "1 + ", "0 + "]))
def test_the_short_cuts_give_what_formulaic_does(terms, intercept):
    formula = f"y ~ {intercept}" + " + ".join(operator.join(names) for operator, names in terms)
    expected = formulaic.model_matrix(formula, TABLE).rhs
    (outcome,) = build_design([formula], TABLE, penalised=True).outcomes
    assert outcome.columns == tuple(expected.columns)
    np.testing.assert_allclose(outcome.x, expected.astype(float))
