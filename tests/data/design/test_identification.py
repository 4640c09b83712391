import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from ordqr_jax._data import build_design, design_from_arrays, limits
from ordqr_jax._data.design.separation import check_separation
from ordqr_jax._errors import InputError


@pytest.fixture
def table():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(
        {"y": rng.integers(0, 3, 5000), "a": rng.normal(size=5000), "b": rng.normal(size=5000)}
    )
    return frame.assign(year=rng.integers(2015, 2024, 5000), age=rng.uniform(18, 20, 5000), one=1, zero=0)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("a + one", "'one' is collinear with 'Intercept',"),
        ("a + year + b + I(1e6 * a - b)", "is collinear with 'a', 'b',"),
        ("year + I(year - age) + a + age", "'age' is collinear with 'year', 'I\\(year - age\\)',"),
        ("a + zero", "'zero' is zero in every row"),
    ],
)
def test_collinear_columns_are_named(table, right, message):
    with pytest.raises(InputError, match=message):
        build_design([f"y ~ {right}"], table)
    assert "The prior decides" in build_design([f"y ~ {right}"], table, penalised=True).warnings[0]


@pytest.mark.parametrize(
    "right", ["I(a * 1e6) + I(b / 1e9)", "year + I(year**2) + I(year**3)", "I(a + 1.7e9) + b"]
)
def test_large_and_shifted_covariates_are_not_collinear(table, right):
    assert build_design([f"y ~ {right}"], table).warnings == ()


@pytest.mark.parametrize("right", ["a + one", "I(a > 0) + I(a <= 0)"])
def test_free_cut_points_refuse_a_constant(table, right):
    with pytest.raises(InputError, match=r"constant.*cut-points take"):
        build_design([f"y ~ {right}"], table, intercept=False)


def test_more_columns_than_rows_is_a_warning():
    x = np.random.default_rng(0).normal(size=(20, 40))
    assert (
        "40 columns but only 20 rows" in design_from_arrays(np.arange(20) % 3, x, intercept=False).warnings[0]
    )


def separated(x, y):
    """The textbook linear programme: can the margins to the cut-points be positive and none negative?"""
    cut = np.eye(y.max())
    margins = np.block([[x[y > 0], -cut[y[y > 0] - 1]], [-x[y < y.max()], cut[y[y < y.max()]]]])
    return -linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1)).fun > 1e-6


def test_separation_agrees_with_a_linear_programme():
    rng = np.random.default_rng(3)
    verdicts = []
    for case in range(300):
        rows, columns = rng.integers(12, 60), rng.integers(2, 6)
        x = (
            rng.normal(size=(rows, columns))
            if case % 2
            else rng.integers(0, 3, (rows, columns)).astype(float)
        )
        latent = x @ rng.normal(size=columns) + rng.choice([0.1, 0.5]) * rng.normal(size=rows)
        y = np.digitize(latent, np.quantile(latent, [0.3, 0.7][: rng.integers(1, 3)]))
        verdicts.append(separated(x, y))
        assert bool(check_separation(x * 1e3 + 2000, y, list("abcde"[:columns]), "y")) == verdicts[-1], case
    assert 50 < sum(verdicts) < 250


def test_separation_in_a_large_table_turns_on_a_single_row():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(50_000, 3))
    y = np.digitize(x[:, 0] - x[:, 1], [-1, 1])
    assert "a combination of 'a', 'b' predicts" in check_separation(x, y, list("abc"), "y")[0]
    y[np.flatnonzero(y == 0)[1234]] = 2
    assert check_separation(x, y, list("abc"), "y") == []


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_rare_group_that_all_gave_the_top_answer_is_separation(table, rare):
    table["group"] = np.where(table.b > 0, "m", "n")
    table.loc[table.index[table.y == 2][101:104], "group"] = rare
    (warning,) = build_design(["y ~ a + group"], table).warnings
    assert "group[T." in warning and "'a'" not in warning and "the prior decides" in warning


def test_limits_refuse_before_allocating(table, monkeypatch):
    table["g"], table["h"] = np.arange(5000) % 500, np.arange(5000) // 10
    with pytest.raises(InputError, match=r"250,000 columns; the limit is 10,000"):
        build_design(["y ~ C(g) * C(h)"], table)
    with pytest.raises(InputError, match="GiB"):
        design_from_arrays([0, 1], np.broadcast_to(0.0, (10**6, 1000)))
    monkeypatch.setattr(limits, "MAX_ROWS", 4999)
    with pytest.raises(InputError, match="more than 4,999 rows"):
        build_design(["y ~ a"], table)
