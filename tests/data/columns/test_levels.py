import shlex

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ordqr_jax._data import Reading, build_design, split_labels
from ordqr_jax._data.labels import join_labels, tidy
from ordqr_jax._errors import InputError


def design_of(y, **options):
    x = np.random.default_rng(0).normal(size=len(y))
    return build_design(["y ~ x"], pd.DataFrame({"y": y, "x": x}), **options)


def read(design):
    outcome = design.outcomes[0]
    return outcome.levels, outcome.codes.tolist()


@pytest.mark.parametrize(
    ("y", "levels"),
    [
        ([2, 0, 1], (0, 1, 2)),
        ([5, -10, -2], (-10, -2, 5)),
        ([10.0, 2.0, 9.0], (2, 9, 10)),
        (["10", "2.0", " 9"], (2, 9, 10)),
        ([1.5, 0.5, 1.0], (0.5, 1, 1.5)),
        (pd.Categorical(["10", "2", "9"]), (2, 9, 10)),
        (pd.Categorical([10, 2, 9], categories=[9, 10, 2]), (2, 9, 10)),
        (pd.array([10, 2, 9], dtype="Int64"), (2, 9, 10)),
    ],
)
def test_codes_take_numeric_order(y, levels):
    assert read(design_of(y)) == (levels, [2, 0, 1])
    assert repr(design_of(y).outcomes[0].levels) == repr(levels)


def test_ordered_categorical_keeps_its_order():
    order = ["low", "medium", "high"]
    y = ["high", "low", "medium"]
    assert read(design_of(pd.Categorical(y, order, ordered=True))) == (tuple(order), [2, 0, 1])
    frame = pl.DataFrame({"y": pl.Series(y, dtype=pl.Enum(order)), "x": [0.1, 0.5, 0.0]})
    assert read(build_design(["y ~ x"], frame)) == (tuple(order), [2, 0, 1])


@pytest.mark.parametrize("kind", [list, pd.Categorical])
def test_text_is_never_sorted_alphabetically(kind):
    with pytest.raises(
        InputError, match=r"'pear' \(2\), 'apple' \(1\).*not their order.*--levels .*levels=\["
    ):
        design_of(kind(["pear", "apple", "pear"]))


def test_suggested_levels_can_be_pasted_into_a_shell():
    order = ["Less than $25,000", "$25,000 - $49,999", "$100,000+"]
    y = [order[2], order[0], order[1]]
    with pytest.raises(InputError) as error:
        design_of(y)
    suggested = shlex.split(str(error.value).split("--levels ")[1].split(" (levels=")[0])
    assert read(design_of(y, levels=split_labels(*suggested))) == (tuple(order), [2, 0, 1])


@given(st.lists(st.text('ab ,|"$é', min_size=1).map(tidy).filter(bool), min_size=1, max_size=5))
def test_labels_survive_the_command_line(labels):
    assert split_labels(join_labels(labels)) == labels


def test_spellings_match_the_one_level_they_fit():
    design = design_of(["very_low", "Very Low", " LOW", "low. "], levels=["Very low", "Low"])
    assert read(design) == (("Very low", "Low"), [0, 0, 1, 1])
    assert "In 'y', 'very_low' is read as 'Very low'." in design.notes


def test_levels_that_differ_only_in_case_stay_apart():
    assert read(design_of(["AA", "aa", "Aa"], levels=["aa", "Aa", "AA"]))[1] == [2, 0, 1]
    with pytest.raises(InputError, match="'aA'"):
        design_of(["AA", "aa", "aA"], levels=["aa", "Aa", "AA"])


def test_levels_given_as_text_match_numbers():
    assert read(design_of([1.0, 2.0, 3.0], levels=["3", "2", "1"])) == ((3, 2, 1), [2, 1, 0])


def test_levels_that_look_like_amounts_stay_labels():
    assert read(design_of(["50%", "0%", "100%"], levels=["0%", "50%", "100%"])) == (
        ("0%", "50%", "100%"),
        [1, 0, 2],
    )


def test_unknown_label_is_named_with_its_count_and_first_row(tmp_path):
    (tmp_path / "t.csv").write_text("y,x\nlow,1\n\nhigh,2\nhihg,3\nhihg,1\n")
    with pytest.raises(InputError, match=r"'hihg' in 2 rows, first in row 5.*Did you mean 'high'"):
        build_design(["y ~ x"], tmp_path / "t.csv", levels=["low", "high"])


def test_none_is_a_level_and_na_is_one_when_named(tmp_path):
    (tmp_path / "t.csv").write_text("y,x\nNone,1\nNA,2\nSome,NA\nSome,0\n,4\n.,5\n")
    design = build_design(["y ~ x"], tmp_path / "t.csv", levels=["None", "Some"])
    assert read(design) == (("None", "Some"), [0, 1])
    assert (design.n_dropped, design.missing_by_column) == (4, {"y": 3, "x": 1})
    design = build_design(["y ~ x"], tmp_path / "t.csv", levels=["NA", "None", "Some"])
    assert read(design)[1] == [1, 0, 2]
    assert (design.n_dropped, design.missing_by_column) == (3, {"y": 2, "x": 1})


@pytest.mark.parametrize(
    ("missing", "counts"),
    [
        ([-9, 99], {"y": 1, "x": 2}),
        ("-9,99.0", {"y": 1, "x": 2}),
        ({"y": [-9]}, {"y": 1}),
        (["y=-9", "X=99"], {"y": 1, "x": 1}),
    ],
)
def test_missing_codes(missing, counts):
    frame = pd.DataFrame({"y": [1, 2, -9, 2, 1, 2], "x": [3, 1, 4, 99, -9, 5]})
    design = build_design(["y ~ x"], frame, reading=Reading(missing=missing))
    assert design.outcomes[0].levels == (1, 2)
    assert (design.missing_by_column, design.n_dropped) == (counts, sum(counts.values()))


def test_missing_codes_for_a_misspelt_column_are_an_error():
    with pytest.raises(InputError, match="no column 'xx'"):
        design_of([1, 2, 1], reading=Reading(missing={"xx": [9]}))


@pytest.mark.parametrize("y", [[1, 2, 3, 99], pd.Categorical(["a", "b", "Don't know"], ordered=True)])
def test_a_likely_non_answer_is_pointed_out(y):
    assert any("--missing" in warning for warning in design_of(y).warnings)


def test_declared_level_that_never_occurs_keeps_its_place():
    design = design_of(["a", "c", "c", "a"], levels=["a", "b", "c"])
    assert read(design) == (("a", "b", "c"), [0, 2, 2, 0])
    assert "level 'b'" in design.warnings[0]


@pytest.mark.parametrize("y", [[True, False], ["TRUE", "false"]])
def test_two_levels(y):
    assert read(design_of(y)) == ((0, 1), [1, 0])


@pytest.mark.parametrize(
    ("y", "levels", "message"),
    [
        ([3, 3], None, "only one level, 3"),
        (["a", "a"], ["a", "b"], "only one level, 'a'"),
        (range(101), None, "101 distinct values.*100 levels"),
        ([1, 2, np.inf], None, "infinite in row 2"),
        ([1, 2, 1, "two"], None, "'two' in row 3"),
        ([1, 2], [1, "1.0", 2], "more than once"),
        ([1, 2], {"z": [1, 2]}, "not an outcome"),
        ([None, None], None, "None of the 2 rows"),
    ],
)
def test_unusable_outcomes(y, levels, message):
    with pytest.raises(InputError, match=message):
        design_of(y, levels=levels)


def test_several_outcomes_keep_rows_with_some_missing():
    frame = pd.DataFrame(
        {"a": [1, None, 2, None, 1], "b": ["hi", "lo", None, None, "lo"], "x": [1, 2, 3, 4, 6]}
    )
    design = build_design(["a ~ x", "b ~ 1"], frame, levels={"b": ["lo", "hi"]})
    assert [outcome.codes.tolist() for outcome in design.outcomes] == [[0, -1, 1, 0], [1, 0, -1, 0]]
    assert (design.n_dropped, design.missing_by_column) == (1, {"a": 2, "b": 2})


def test_outcome_expression_keeps_missing_values_missing():
    design = build_design(["I(y > 1) ~ 1"], {"y": [1, 3, None, 2]})
    assert (read(design), design.n_dropped) == (((0, 1), [0, 1, 1]), 1)
