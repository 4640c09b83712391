import numpy as np
import pandas as pd
import pytest

from ordqr_jax._data import Survey, build_design
from ordqr_jax._errors import InputError

FULL = {"weights": "w", "strata": "s", "cluster": "c", "population": "n"}


@pytest.fixture
def sample():
    return pd.DataFrame(
        {
            "y": [1, 2, 2, 1, None, 2, 1, 1, 2, 2],
            "x": [5, 3, 6, 4, 2, 7, 9, 8, 1, 0],
            "w": [2, 2, 4, 4, None, 1, 1, 3, 3, 0],
            "s": list("bbbbbaaaaa"),
            "c": [1, 1, 2, 2, 3, 1, 1, 2, 2, 3],
            "n": [30] * 5 + [9] * 5,
        }
    )


def parts(design):
    survey = design.survey
    arrays = (survey.weights, survey.stratum, survey.cluster, survey.n_clusters, survey.population)
    return [values.tolist() for values in arrays]


def test_clusters_are_nested_and_counted_before_rows_are_dropped(sample, reopen):
    design = build_design(["y ~ ."], sample, survey=Survey(**FULL))
    weights = [2, 2, 4, 4, 1, 1, 3, 3]
    for one in (design, reopen(design)):
        assert parts(one) == [weights, [1] * 4 + [0] * 4, [2, 2, 3, 3, 0, 0, 1, 1], [3, 3], [9, 30]]
        np.testing.assert_allclose(one.weights, np.array(weights) * 8 / 20)
        assert (one.covariates, one.warnings, one.survey.settings) == (("x",), (), Survey(**FULL))


def test_a_subset_keeps_the_whole_design(sample):
    design = build_design(["y ~ 1"], sample, survey=Survey(**FULL, subset="s == 'a' and x > 6"))
    assert parts(design) == [[1, 1, 3], [0, 0, 0], [0, 0, 1], [3], [9]]
    assert (design.rows.tolist(), design.n_dropped, design.missing_by_column) == ([5, 6, 7], 7, {})


def test_what_is_left_out_has_a_default(sample, reopen):
    design = reopen(build_design(["y ~ x"], sample, survey=Survey()))
    assert parts(design) == [[1] * 9, [0] * 9, list(range(9)), [10], [np.inf]]
    design = build_design(["y ~ x"], sample, survey=Survey(strata="s", population="n"))
    assert parts(design)[0] == [30 / 5] * 4 + [9 / 5] * 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"w": None}, "sampling weight in 'w' is missing in 1 of the rows used, first in row 0.*subset"),
        ({"w": -1}, "row 0.*negative"),
        ({"s": None}, "stratum in 's' is missing"),
        ({"c": None}, "cluster in 'c' is missing"),
        ({"s": "z"}, "only one cluster in the stratum 'z' of 's'.*Merge"),
        ({"n": 31}, "differs within the stratum 'b'"),
        ({"n": None}, "population in 'n' is missing"),
    ],
)
def test_mistakes_in_a_row(sample, changes, message):
    for column, value in changes.items():
        sample.loc[0, column] = value
    with pytest.raises(InputError, match=message):
        build_design(["y ~ x"], sample, survey=Survey(**FULL))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population": "n"}, "is 0.9 for the sample, which is smaller than its sample of 10 rows"),
        ({"cluster": "n"}, "only one cluster in the sample"),
        ({"weights": "s"}, "must be numbers"),
        ({"strata": "ss"}, "Did you mean 's'"),
        ({"subset": "x"}, "not true or false"),
        ({"subset": "x > 99"}, "No row meets"),
        ({"subset": "z > 1"}, "In survey.subset: The table has no column 'z'"),
    ],
)
def test_mistakes_in_the_settings(sample, settings, message):
    with pytest.raises(InputError, match=message):
        build_design(["y ~ x"], sample.assign(n=0.9), survey=Survey(**settings))


def test_frequencies_are_not_sampling_weights(sample):
    with pytest.raises(InputError, match=r"survey\.weights alone"):
        build_design(["y ~ x"], sample, weights="w", survey=Survey(cluster="c"))
    (warning,) = build_design(["y ~ x"], sample.assign(w=1.5), weights="w").warnings
    assert 'Survey(weights="w")' in warning
