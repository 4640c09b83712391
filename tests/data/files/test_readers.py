import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ordqr_jax._data import Reading, build_design, read_table
from ordqr_jax._data.files import delimited
from ordqr_jax._errors import InputError

TEXT = "y,größe,city\n1,1.5,Köln\n3,-0.25,Bonn\n2,1200.5,Köln\n1,4,Bonn\n3,2,Köln\n"
X = [[1, 1.5, 1], [1, -0.25, 0], [1, 1200.5, 1], [1, 4, 0], [1, 2, 1]]
GERMAN = TEXT.replace(",", ";").replace(".", ",")
HEADER, BODY = TEXT.split("\n", 1)


def check_same_as_clean(path, **reading):
    design = build_design(["y ~ größe + city"], path, reading=Reading(**reading))
    (outcome,) = design.outcomes
    assert outcome.columns == ("Intercept", "größe", "city[T.Köln]")
    assert (outcome.x.tolist(), outcome.codes.tolist(), design.n_dropped) == (X, [0, 2, 1, 0, 2], 0)
    return design


SAVED = {
    **{
        name: TEXT.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    "joined encodings": TEXT.encode().replace("ö".encode(), b"\xf6", 1),
    "decomposed accents": TEXT.replace("ö", "o\u0308"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "doubled returns": TEXT.replace("\n", "\r\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "aligned": TEXT.replace(",", "   "),
    "padded": TEXT.replace(",", " , "),
    "quoted": "\n".join('"' + '", "'.join(line.split(",")) + '"' for line in TEXT.splitlines()),
    "capitals": "Y,GRÖSSE,City\n" + BODY,
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u202f200"),
    "thousands commas": TEXT.replace("1200.5", '"1,200.5"'),
    "currency": TEXT.replace("1200.5", '"$1,200.50"').replace("-0", "-$0"),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Survey of y, größe and city\nExported:,2024,by us\n\n" + TEXT,
    "units": f"{HEADER}\nscore,cm,\n{BODY}",
    "empty rows": TEXT.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "footer": TEXT + "Total,1207.75,\n\nSource: our survey\n",
    "row labels from R": '"y" "größe" "city"\n'
    + "".join(f'"{i}" {row.replace(",", " ")}\n' for i, row in enumerate(BODY.split())),
}


@pytest.mark.parametrize("way", SAVED)
def test_ordinary_text_files_read_as_a_clean_one(save, way):
    check_same_as_clean(save(SAVED[way]))


@pytest.mark.parametrize("way", sorted(set(SAVED) - {"title", "mac_roman", "cp850"}))
def test_layout_is_found_without_a_formula(save, way):
    table = read_table(save(SAVED[way]))
    assert table.iloc[:, 1].tolist() == [row[1] for row in X]


@pytest.mark.parametrize("way", SAVED)
def test_the_reader_of_large_files_gives_the_same(save, monkeypatch, way):
    expected = check_same_as_clean(save(SAVED[way]))
    monkeypatch.setattr(delimited, "_LARGE_TEXT", 0)
    design = check_same_as_clean(save(SAVED[way]))
    assert (design.notes, design.warnings) == (expected.notes, expected.warnings)


def test_format_goes_by_content(save):
    check_same_as_clean(save(TEXT.replace(",", "\t"), "export.XLS"))
    check_same_as_clean(save(gzip.compress(TEXT.encode()), "table.csv.gz"))


def test_zip_and_feather(save, tmp_path):
    table = read_table(save(TEXT))
    table.to_csv(tmp_path / "t.zip", index=False)
    check_same_as_clean(tmp_path / "t.zip")
    table.to_feather(tmp_path / "t.feather")
    check_same_as_clean(tmp_path / "t.feather")
    with pytest.raises(InputError, match="text files and workbooks only"):
        check_same_as_clean(tmp_path / "t.feather", skip_rows=[2])


def test_options_settle_what_is_not_detected(save):
    text = f"{HEADER}\n{HEADER}\n9,9,9,9\n{BODY}".replace(",", "~")
    check_same_as_clean(
        save(text.encode("cp500")), encoding="cp500", separator="~", header_row=2, skip_rows=[3]
    )


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", ["совершенно не согласен", "скорее согласен", "полностью согласен"]),
        ("cp932", ["まったく満足していない", "どちらともいえない", "とても満足している"]),
    ],
)
def test_other_scripts_are_detected(save, encoding, labels):
    path = save(("y,x\n" + "".join(f"{labels[i % 3]},{i}\n" for i in range(30))).encode(encoding))
    design = build_design(["y ~ x"], path, levels=labels)
    assert design.outcomes[0].codes.tolist() == [0, 1, 2] * 10
    assert f"read as {encoding}" in design.notes[0]


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("y;x\n1;1.234\n2;987\n", 1.234, 1234),
        ("y;x\n1;1,234\n2;987\n", 1234, 1.234),
        ('y,x\n1,"1,234"\n2,987\n', 1234, 1.234),
        ('y,x,ticked\n1,1.234,"1,2"\n2,987,3\n', 1.234, 1234),
    ],
)
def test_a_mark_that_could_mean_either_is_not_guessed(save, text, point, comma):
    with pytest.raises(InputError, match=r"'x'.*row 2.*--decimal"):
        build_design(["y ~ x"], save(text))
    for decimal, value in {".": point, ",": comma}.items():
        assert read_table(save(text), Reading(decimal=decimal)).x.tolist() == [value, 987]


def test_another_column_can_settle_the_mark_and_that_is_reported(save):
    design = build_design(["y ~ x"], save("y;x;z\n1;1.234;0,5\n2;987;1\n1;5;1\n"))
    assert design.outcomes[0].x[0, 1] == 1234
    assert "'1.234' in row 2, which is read as 1234" in design.warnings[0]


@given(values=st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8), decimal=st.sampled_from(".,"))
def test_numbers_are_read_exactly(tmp_path_factory, values, decimal):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    pd.DataFrame({"y": 1, "x": [0.5, *values]}).to_csv(path, sep=";", decimal=decimal, index=False)
    assert read_table(path).x.tolist() == [0.5, *values]


@given(text=st.text('yx12.,;"\t\r\n -e', max_size=40))
def test_no_text_crashes_the_reader(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("y,x\n" + text, newline="")
    try:
        design = build_design(["y ~ x"], path)
    except InputError:
        return
    assert np.isfinite(design.outcomes[0].x).all()


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t.csv", "is empty"),
        ("y,x\n", "t.csv", "no rows"),
        ("1,2\n3,4\n", "t.csv", "numbers where the column names"),
        ("y,x\n1,2\n2,3,5\n1,3\n", "t.csv", "Row 3.*3 fields.*--skip-rows 3"),
        ("y,x\n1,2,5\n2,3,5\n", "t.csv", "Row 2.*3 fields"),
        ('y,x\n1,2\n2,"3\n1,3\n', "t.csv", "Row 3.*never closed"),
        ("y;x\n1;0.5\n2;0.25\n1;1,5\n", "t.csv", "'1,5' in row 4.*one decimal mark"),
        ("y,x\n1,0.5\n2,(0.25)\n", "t.csv", "row 3.*minus sign"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\x01", "t.csv", "not a table in a known format"),
        (b"PK\x03\x04 cut short", "t.xlsx", "Cannot read t.xlsx as a workbook"),
        (b"$FL2 cut short", "t.sav", "Cannot read t.sav"),
        (b"cut short", "t.rds", "Cannot read t.rds"),
        (b"cut short", "t.csv.xz", "Cannot read"),
        (b"\x80\x04N.", "t.pkl", "never read"),
    ],
)
def test_unreadable_files_say_why(save, content, name, message):
    with pytest.raises(InputError, match=message):
        build_design(["y ~ x"], save(content, name))


def test_a_misspelt_file_name(save):
    with pytest.raises(InputError, match=r"Did you mean 'table\.csv'"):
        read_table(save(TEXT).with_name("tabel.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,x,z\n1,2,3\n2,3\n1,5,1\n", "fewer fields"),
        ("y,x,\n1,2,\n2,3,5\n1,5,\n", "beyond the last column"),
        ('y,x,z\n1,2,a\n2,3,"b\n1,4,c\n2,4,"d\n1,5,e\n', "further rows"),
    ],
)
def test_rows_that_may_have_slipped_are_reported(save, text, message):
    warning = build_design(["y ~ x"], save(text)).warnings[0]
    assert warning.startswith("Row 3") and message in warning


def test_rows_of_data_are_not_taken_for_headers_or_footers(save):
    text = (
        "id,y,g\n"
        + "".join(f"r{i},{'lo' if i % 2 else 'hi'},{'ab'[i % 3 > 0]}\n" for i in range(30))
        + "r30,,\n"
    )
    design = build_design(["y ~ g"], save(text), levels=["lo", "hi"])
    assert (len(design.weights), design.n_dropped, design.notes) == (30, 1, ())


def test_workbook_sheets(save, tmp_path):
    table = read_table(save(TEXT))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="2023", index=False, startrow=2, startcol=1)
        book.sheets["2023"]["A1"] = "Wave one"
    check_same_as_clean(tmp_path / "book.xlsx")
    with pd.ExcelWriter(tmp_path / "book.xlsx", mode="a") as book:
        table[::-1].to_excel(book, sheet_name="2024", index=False)
    with pytest.raises(InputError, match=r"'2023', '2024'.*--sheet 2023"):
        check_same_as_clean(tmp_path / "book.xlsx")
    for sheet in ("2023", 2023, "2", 2):
        check_same_as_clean(tmp_path / "book.xlsx", sheet=sheet)
    with pytest.raises(InputError, match="no sheet 'Note'"):
        check_same_as_clean(tmp_path / "book.xlsx", sheet="Note")


def test_a_missing_extra_is_named(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"ordqr-jax\[formats\]"):
        read_table(save(b"$FL2", "t.sav"))


@pytest.mark.parametrize(
    "names", [("\xe9.csv", "e\u0301.csv"), ("e\u0301.csv", "\xe9.csv")], ids=["NFC", "NFD"]
)
def test_a_file_is_found_however_the_accents_of_its_name_are_stored(tmp_path, names):
    stored, typed = names
    (tmp_path / stored).write_text(TEXT, encoding="utf-8")
    check_same_as_clean(tmp_path / typed)
