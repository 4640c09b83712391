import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from ordqr_jax._data import Reading, build_design, split_labels
from ordqr_jax._data.columns.likely_order import likely_order
from ordqr_jax._data.columns.non_answers import far_codes, is_non_answer


def test_labels_of_non_answers():
    non_answers = (
        "-9. Refused|DK/NA|No opinion|(8) Don’t know|[DK]|99 = N/A|Don't know / No answer|Not sure|"
        "Prefer not to say|I do not know|Can't choose|-1. Inapplicable|Weiß nicht|NS/NC|Refused (VOL.)|"
        "Not applicable - no job|8 DK|Not ascertained|Declined to answer|-7. No post data, deleted"
    )
    assert [label for label in non_answers.split("|") if not is_non_answer(label)] == []
    answers = (
        "None|No|Never|Neither agree nor disagree|Not at all|Not very often|No problem|Know a lot|"
        "Not satisfied|3. Fair|Missing teeth|Yes/No|Neutral|No religion|Declined a lot|Referee|9"
    )
    assert list(filter(is_non_answer, answers.split("|"))) == []


@pytest.mark.parametrize(
    ("scale", "far"),
    [
        (range(1, 6), [8, 9]),
        (range(1, 8), [9]),
        (range(1, 5), [-1]),
        (range(1, 6), [-9, -8, 97, 99]),
        (range(11), [77, 88, 99]),
        (range(-2, 3), [-9, 9]),
        ([0, 1], [9]),
        ([0, 25, 50, 75, 100], [998]),
        *(
            (scale, [])
            for scale in (range(1, 10), range(-3, 4), [-2, -1, 1, 2], [1, 3, 5, 7, 9], [1, 2, 3, 4, 6])
        ),
        *((scale, []) for scale in ([1, 2, 3, 8, 9, 10], [-1, 0, 1, 2], [-1, 1], [0, 33, 66, 99])),
    ],
)
def test_codes_beyond_a_gap(scale, far):
    assert far_codes([*scale, *far]) == far


def test_the_advice_drops_the_non_answers_of_one_column_alone(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": rng.choice([1, 2, 3, 4, 5, 8, 9], 300),
            "school": rng.integers(6, 14, 300),
            "party": rng.choice([1, 2, -8], 300),
            "age": rng.choice([20, 30, 40, 98], 300),
        }
    )
    labels = {
        "y": {9: "DK/NA"},
        "party": {1: "Left", 2: "Right", -8: "Je ne sais"},
        "age": {98: "98. Refused"},
    }
    pyreadstat.write_sav(table, path := tmp_path / "t.sav", variable_value_labels=labels)
    formula = ["y ~ school + party + age"]
    advice = [re.search(r"--missing (\S+)", text)[1] for text in build_design(formula, path).warnings]
    assert sorted(advice) == ["age=98", "party=-8", "y=8,y=9"]
    design = build_design(formula, path, reading=Reading(missing=split_labels(",".join([*advice, "-99"]))))
    assert design.rows.tolist() == table.query("y < 8 and party > 0 and age < 98").index.tolist()
    assert not design.warnings


def test_a_stated_order_is_doubted_only_at_its_ends():
    table = {"y": ["no", "not sure", "yes"]}
    assert not build_design(["y ~ 1"], table, levels=table["y"]).warnings
    assert "y=not sure" in build_design(["y ~ 1"], table, levels=["no", "yes", "not sure"]).warnings[0]


@pytest.mark.parametrize(
    "order",
    [
        "-2 awful|-1 poor|0 neither|+1 good|+2 great",
        "−10% or less|−2.5%  to 0|.5% to 2%|over 2%",
        "0.25 hours|0.5 hours|1.25 hours|1.5 hours|10 hours",
        "0,25 l|0,5 l|1,5 l|10 l",
        "None|30 minutes|1-2 hours|3 days|1 week|2 years",
        "-$5,000 or less|$0 - $999|$1,000 - $9,999|$10k-$50k|$1.5 million",
        "unter 500 €|500 - 999 €|1.000 - 1.999 €|10 000 € und mehr",
        "1/4 cup|1/2 cup|1 cup",
        "Less than 5|5|5-9|More than 9",
        "Never|2 times a year|1 per month|3 times a week",
        "Grade-1|Grade-2|Grade-10",
    ],
)
def test_the_suggested_order(order):
    labels = order.split("|")
    assert likely_order(labels[::-1]) == likely_order(sorted(labels)) == labels


def test_short_labels_of_a_text_covariate_are_not_doubted():
    table = {"y": [1, 2] * 6, "g": ["DK", "Ref", "SE"] * 4}
    assert not build_design(["y ~ g"], table).warnings
    assert "g=Refused" in build_design(["y ~ g"], table | {"g": ["a", "Refused", "b"] * 4}).warnings[0]
