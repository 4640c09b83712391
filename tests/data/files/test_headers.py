import pandas as pd
import pytest

from ordqr_jax._data import build_design, read_table

BODY = "".join(f"{20 + i},{i % 3},{i % 4},{i % 5},{i % 2}\n" for i in range(30))
MONKEY = "age,Rate these,,Rank these,\nOpen-Ended Response,Price,Service,Price,Speed\n" + BODY


@pytest.mark.parametrize(
    "text",
    [
        MONKEY,
        "A title\n\n" + MONKEY,
        MONKEY.replace("Open-Ended Response", ""),
        MONKEY.replace("Rate these,,Rank these,", "Rate these,Rate these,Rank these,Rank these"),
        MONKEY.replace("Rank these,", "Rank these"),
    ],
)
@pytest.mark.parametrize(
    ("right", "column"), [("age", 0), ("Speed", 4), ("`Rank these: Price`", 3), (".", 0)]
)
def test_items_under_a_question_name_their_columns(save, text, right, column):
    design = build_design([f"Service ~ {right}"], save(text))
    assert design.outcomes[0].codes.tolist() == [i % 4 for i in range(30)]
    assert design.outcomes[0].x[:, 1].tolist() == [int(row.split(",")[column]) for row in BODY.split()]


def test_two_header_rows_without_a_formula_and_in_a_workbook(save, tmp_path):
    pd.read_csv(save(MONKEY), header=None).to_excel(tmp_path / "t.xlsx", header=False, index=False)
    for path in (save(MONKEY), tmp_path / "t.xlsx"):
        assert list(read_table(path)) == ["age", "Rate these: Price", "Service", "Rank these: Price", "Speed"]


def test_a_column_added_beside_two_header_rows(save):
    text = MONKEY.replace("\n", ",ok\n").replace("ok", "Remarks", 1)
    assert len(build_design(["Service ~ age"], save(text)).weights) == 30


def test_a_title_right_above_the_names_is_no_question(save):
    assert list(read_table(save("Our survey,,,,\na,b,c,d,e\n" + BODY))) == list("abcde")


def test_stray_text_in_a_dropped_row_has_no_effect(save):
    rows = "".join(f"{i % 3},{i},{i % 2 + 1}\n" for i in range(30))
    clean = build_design(["y ~ x"], save("y,x,w\n" + rows), weights="w")
    messy = build_design(["y ~ x"], save("y,x,w\n,unknown,none\nsee note,,1\n2,?,0\n" + rows), weights="w")
    assert (messy.outcomes[0].x.tolist(), messy.warnings) == (clean.outcomes[0].x.tolist(), ())
    assert messy.outcomes[0].levels == (0, 1, 2)
