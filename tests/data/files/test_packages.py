import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from ordqr_jax._data import Reading, build_design, evaluate, read_table
from ordqr_jax._data.files import unofficial
from ordqr_jax._errors import InputError

WORKSPACE = Path(__file__).parent / "workspace.RData"
ORDER = ("poor", "fair", "good")
CODED = pd.DataFrame({"y": [3, 1, 2, 9, 1, 3], "sex": [2, 1, 1, 2, 2, 1]})
LABELS = {
    "y": {1: "poor", 2: "fair", 3: "good", 8: "not applicable", 9: "don't know"},
    "sex": {1: "male", 2: "female"},
}


def check_labelled(path, **options):
    design = build_design(["y ~ sex"], path, **options)
    (outcome,) = design.outcomes
    assert (outcome.levels, outcome.codes.tolist(), design.missing_by_column) == (
        ORDER,
        [2, 0, 1, 0, 2],
        {"y": 1},
    )
    assert (outcome.columns[1], outcome.x[:, 1].tolist()) == ("sex[T.female]", [1, 0, 0, 1, 0])


def test_spss_labels_and_user_missing_codes(tmp_path):
    path = tmp_path / "t.sav"
    pyreadstat.write_sav(
        CODED, path, variable_value_labels=LABELS, missing_ranges={"y": [{"lo": 7, "hi": 9}]}
    )
    for levels in (None, ORDER, ["1", "2", "3"]):
        check_labelled(path, levels=levels)
    assert build_design(["y ~ I(sex)"], path).outcomes[0].x[:, 1].tolist() == [2, 1, 1, 2, 1]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels(tmp_path, version):
    path = tmp_path / "t.dta"
    CODED.to_stata(path, value_labels=LABELS, write_index=False, version=version)
    for missing in (["9"], ["Don't know"]):
        check_labelled(path, reading=Reading(missing=missing))
    assert "--missing y=9 " in build_design(["y ~ sex"], path).warnings[0]


def test_factors_in_parquet_and_r_files(tmp_path):
    table = pd.DataFrame(
        {
            "y": pd.Categorical.from_codes([2, 0, 1, -1, 0, 2], ORDER, ordered=True),
            "sex": pd.Categorical.from_codes(CODED.sex - 1, ["male", "female"]),
        }
    )
    table.to_parquet(tmp_path / "t.parquet")
    check_labelled(tmp_path / "t.parquet")
    # Written by R: the same table, and one as the haven package holds it.
    here = Path(__file__).parent
    check_labelled(here / "factors.rds")
    for name in ("factors", "haven"):
        check_labelled(here / "two_tables.RData", reading=Reading(sheet=name))
    with pytest.raises(InputError, match="several tables"):
        check_labelled(here / "two_tables.RData")


def test_columns_that_r_packages_leave():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = read_table(WORKSPACE, Reading(sheet="kinds"))
        assert build_design(["old ~ 1"], WORKSPACE, weights="y").n_dropped == 3
    np.testing.assert_array_equal(table.big, [-5, 2**53, np.nan, 0, 2**53, 7])
    np.testing.assert_array_equal(table.old, [30, np.nan, 41, 52, np.nan, 63])
    np.testing.assert_array_equal(table.deferred, [1, np.nan, 2.5, 1, 1, 1])
    for name in ("plain", "foreign", "text", "tagged", "with_na"):
        fifth = "female" if name in ("plain", "foreign") else np.nan
        assert table[name].tolist() == ["female", "male", "male", "female", fifth, "male"], name
    assert table.latin[0] == "Köln"


def test_duplicate_names_in_r_matter_only_if_they_are_used():
    assert build_design(["a ~ 1"], WORKSPACE).outcomes[0].levels == (1, 2)
    with pytest.raises(InputError, match="2 columns are called 'b'"):
        build_design(["a ~ b"], WORKSPACE)


def test_readers_go_on_without_private_names(monkeypatch):
    assert unofficial.stata_label_sets(object(), ["y"]) == {"y": "y"}
    monkeypatch.setattr(unofficial, "_lenient_parser", lambda: None)
    check_labelled(WORKSPACE.with_name("factors.rds"))
    with pytest.raises(InputError, match=r"Cannot read workspace\.RData"):
        read_table(WORKSPACE)


def test_spss_text_with_value_labels(tmp_path):
    path = tmp_path / "t.sav"
    for spelling in (str, lambda code: "?zbm?????x"[code]):
        labels = {name: {spelling(code): text for code, text in own.items()} for name, own in LABELS.items()}
        pyreadstat.write_sav(
            CODED.map(spelling), path, variable_value_labels=labels, missing_ranges={"y": [spelling(9)]}
        )
        design = build_design(["y ~ sex"], path, levels=None if spelling is str else ORDER)
        assert (design.outcomes[0].levels, design.outcomes[0].codes.tolist()) == (ORDER, [2, 0, 1, 0, 2])
        assert design.table.sex.tolist() == ["female", "male", "male", "female", "male"]
    with pytest.raises(InputError, match="--levels poor,fair,good"):
        build_design(["y ~ sex"], path)


@pytest.mark.parametrize("name", ["t.xpt", "t.por"])
def test_sas_transport_and_spss_portable_go_by_content(tmp_path, name):
    write = pyreadstat.write_xport if name == "t.xpt" else pyreadstat.write_por
    write(pd.DataFrame({"y": [1, 2, None, 2], "x": [0, -1.5, 3, 1e6]}), tmp_path / "table")
    assert build_design(["y ~ x"], tmp_path / "table").outcomes[0].x[:, 1].tolist() == [0, -1.5, 1e6]


def test_sas():
    design = build_design(["y ~ x"], WORKSPACE.with_name("table.sas7bdat.xz"))
    assert design.outcomes[0].x[:, 1].tolist() == [0, -1.5, 1e6]


def test_sas_transport_from_windows(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"town": ["K#ln"]}), path := tmp_path / "t.xpt")
    path.write_bytes(path.read_bytes().replace(b"K#ln", b"K\xf6ln"))
    assert read_table(path).town[0] == "Köln"


def test_damaged_text_in_an_unused_spss_column_does_no_harm(tmp_path):
    table = pd.DataFrame({"y": [1, 2, 1, 2], "g": list("aabb"), "remark": ["K##n", "", "", ""]})
    pyreadstat.write_sav(table, path := tmp_path / "t.sav", missing_ranges={"remark": ["x"]})
    path.write_bytes(path.read_bytes().replace(b"K##n", b"K\xc3ln"))
    assert build_design(["y ~ g"], path).outcomes[0].x[:, 1].tolist() == [0, 0, 1, 1]
    with pytest.raises(InputError, match="invalid byte sequence"):
        build_design(["y ~ remark"], path)


def test_a_bad_date_does_no_harm(tmp_path):
    table = pd.DataFrame({"y": [1, 2, 1], "when": [2020, 1e15, 2021]})
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_format={"when": "DATE11"})
    pyreadstat.write_dta(table, tmp_path / "t.dta", variable_format={"when": "%ty"})
    pyreadstat.write_xport(table, tmp_path / "t.xpt", variable_format={"when": "DATE9."})
    dates = pa.table({"y": table.y, "when": pa.array([0, 10**8, 1], pa.date32())})
    pyarrow.parquet.write_table(dates, tmp_path / "t.parquet")
    for path in tmp_path.iterdir():
        assert build_design(["y ~ 1"], path).outcomes[0].codes.tolist() == [0, 1, 0]
    assert read_table(tmp_path / "t.dta").when[0] == 2020


def test_the_codes_of_a_labelled_factor_work_as_its_labels_do(tmp_path, reopen):
    table = pd.DataFrame({"y": [1, 2] * 6, "k": [1, 2, 5] * 4})
    pyreadstat.write_sav(
        table, path := tmp_path / "t.sav", variable_value_labels={"k": {1: "a", 2: "b", 5: "c"}}
    )
    design = reopen(build_design(["y ~ C(k, contr.treatment(2))"], path))
    for data in ({"k": [1, 2, 5]}, {"k": ["a", "b", "c"]}, {"k": ["1", "b", "5"]}):
        assert design.matrices(data)[0][:, 1:].tolist() == [[1, 0], [0, 0], [0, 1]]
    some = design.table[:3]
    for change, expected in [(5, "ccc"), ("5", "ccc"), ("minimum(k + 1, 2)", "bbb")]:
        assert "".join(design.changed(some, {"k": change}).k) == expected
    assert evaluate("k >= 2", some).tolist() == evaluate("k >= 'b'", some).tolist() == [False, True, True]


def test_codes_are_not_taken_where_they_are_also_labels(tmp_path):
    table = pd.DataFrame({"y": [1, 2] * 6, "k": [1, 2, 3] * 4})
    pyreadstat.write_sav(
        table, path := tmp_path / "t.sav", variable_value_labels={"k": {1: "0", 2: "1", 3: "2"}}
    )
    with pytest.raises(InputError, match="level 3"):
        build_design(["y ~ k"], path).matrices(table)
