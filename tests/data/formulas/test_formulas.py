import json
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest

from ordqr_jax._data import Reading, build_design, evaluate, restore_design, store_design
from ordqr_jax._errors import InputError


def matrix(formula, data, **options):
    outcome = build_design([formula], data, **options).outcomes[0]
    return pd.DataFrame(outcome.x, columns=outcome.columns)


@pytest.mark.parametrize(
    "right",
    [
        "age + `net pay` + log(age) + age",
        "sex + age",
        "age * sex + C(kids)",
        "0 + area + age",
        "area:sex + area:age",
        "(age + kids + sex)**2",
        "np.log(`net pay`) + I(age**2 / (kids + 1)) + {age * kids}",
        "C(area, contr.treatment('west')) + C(kids, contr.sum)",
        "C(area, Treatment(reference='north')) + Q('net pay')",
        "C(area, levels=['west', 'east', 'north'])",
        "scale(age) + center(kids) + poly(`net pay`, 2)",
        "bs(age, df=4) * sex",
        "cr(age, df=3, constraints='center')",
        "C(area, contr.helmert) + C(kids, contr.diff) + C(sex, contr.poly) + poly(age, 2, raw=True)",
        "area / age",
        ".",
        "1",
    ],
)
def test_matrices_agree_with_formulaic_for_old_and_new_rows(table, right):
    expected = formulaic.model_matrix(f"y ~ {right}", table).rhs
    design = build_design([f"y ~ {right}"], table)
    assert design.outcomes[0].columns == tuple(expected.columns)
    np.testing.assert_allclose(design.outcomes[0].x, expected, atol=1e-12)
    record, arrays = store_design(design)
    restored = restore_design(json.loads(json.dumps(record)), arrays)
    np.testing.assert_array_equal(restored.outcomes[0].x, design.outcomes[0].x)
    # One row has a single level of each factor and no spread, so only the fit's own state can code it.
    np.testing.assert_allclose(restored.matrices(table.drop(columns="y")[7:8])[0], expected[7:8], atol=1e-12)


def test_free_cut_points_code_factors_as_if_there_were_an_intercept(table):
    for formula in ("y ~ area + age", "y ~ 0 + area + age"):
        assert list(matrix(formula, table, intercept=False)) == ["area[T.north]", "area[T.west]", "age"]
    with pytest.raises(InputError, match="no covariate"):
        matrix("y ~ 1", table, intercept=False)


@pytest.mark.parametrize(
    "attack",
    [
        "__import__('os').mkdir('ran')",
        "open('ran', 'w')",
        'eval(\'open("ran", "w")\')',
        "age.tofile('ran')",
        "np.save('ran', age)",
        "age.__class__",
        "log.__globals__",
        "contr.treatment.__call__()",
        "(lambda: open('ran', 'w'))()",
        "[open('ran', 'w') for _ in age]",
        "f'{open(0)}'",
        "age[0]",
        "(a := age)",
        "log(*[age])",
        "log(age, age)",
        "bs(age, _state=1)",
        "`age`.real",
    ],
)
def test_text_is_never_run(table, tmp_path, monkeypatch, attack):
    monkeypatch.chdir(tmp_path)
    design = build_design(["y ~ age + sex"], table)
    record, arrays = store_design(design)
    attempts = [
        lambda: build_design([f"y ~ I({attack})"], table),
        lambda: build_design([f"I({attack}) ~ kids"], table),
        lambda: evaluate(attack, table),
        lambda: design.changed(design.table, {"age": attack}),
        lambda: design.changed(design.table, {"sex": attack}),
        lambda: restore_design(record | {"formulas": [f"y ~ I({attack})"]}, arrays),
    ]
    for attempt in attempts:
        with pytest.raises(InputError):
            attempt()
    assert not list(tmp_path.iterdir())


def test_a_column_name_that_is_code_is_only_a_name(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "open('ran', 'w')"
    assert list(matrix("y ~ .", table[["y", "sex"]].assign(**{name: table.age})))[-1] == name
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ agee", "no column 'agee'. Did you mean 'age'"),
        ("y ~ log(kidz)", "Did you mean 'kids'"),
        ("y ~ net pay", "back quotes"),
        ("y ~ net. `pay", "back quotes"),
        ("age + kids", "a ~"),
        ("~ age", "one outcome|Cannot read"),
        ("y + kids ~ age", "one outcome"),
        ("y ~ age | sex", "Cannot read"),
        ("y ~ y + age", "both sides"),
        ("y ~ age + age**2", r"I\(x\*\*2\)"),
        ("y ~ 2:age", "Put arithmetic in I"),
        ("y ~ log(kids)", r"'log\(kids\)' is -inf in row"),
        ("y ~ log(sex)", "holds labels"),
        ("y ~ I(3)", "a number for each row"),
        ("y ~ C(3)", "needs a column"),
        ("y ~ C(area, contr.treatment('wset'))", "Did you mean 'west'"),
        ("y ~ C(area, levels=['east', 'west'])", "level 'north'"),
        ("y ~ C(age)", "120 levels"),
        ("y ~ bs(age, df=1000000000)", "at most 100"),
        ("y ~ (age + kids + sex + area)**50", "too many interactions"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "too many interactions"),
    ],
)
def test_mistakes_in_a_formula(table, formula, message):
    with pytest.raises(InputError, match=message):
        build_design([formula], table)


def test_names_match_whatever_their_case_but_are_not_confused(table):
    assert matrix("Y ~ AGE + net_pay", table).net_pay.equals(table["net pay"])
    similar = table.rename(columns={"y": "q11", "age": "q1_1", "kids": "Q11"})
    assert matrix("q11 ~ q1_1 + Q11", similar).Q11.tolist() == table.kids.tolist()
    with pytest.raises(InputError, match="2 columns are called 'age'"):
        matrix("y ~ age", table.rename(columns={"kids": "age"}))


@pytest.mark.parametrize(
    ("value", "message"), [("refused", "'age'.*'refused' in row 7"), (np.inf, "'age' is inf in row 7")]
)
def test_a_stray_word_or_infinity_is_not_a_factor(table, value, message):
    table["age"] = table.age.astype(object)
    table.loc[7, "age"] = value
    with pytest.raises(InputError, match=message):
        build_design(["y ~ age"], table)


def test_numbers_with_a_word_can_be_a_factor_on_request(table):
    table["kids"] = table.kids.replace(2, "2+")
    assert list(matrix("y ~ C(kids)", table)) == ["Intercept", "C(kids)[T.1]", "C(kids)[T.2+]"]


def test_numbers_held_as_text_are_pointed_out(table):
    design = build_design(["y ~ kids"], table.astype({"kids": str}))
    assert design.outcomes[0].columns == ("Intercept", "kids")
    assert "C(kids)" in design.warnings[0]


def test_spellings_of_a_factor_merge_but_genotypes_do_not(table):
    clean = matrix("y ~ sex", table)
    table.loc[3, "sex"] = f" {table.sex[3].upper()}"
    pd.testing.assert_frame_equal(matrix("y ~ sex", table), clean)
    table["gene"] = table.kids.map({0: "AA", 1: "Aa", 2: "aa"})
    assert list(matrix("y ~ gene", table)) == ["Intercept", "gene[T.Aa]", "gene[T.aa]"]


def test_north_america_can_be_a_level(table):
    table["area"] = table.area.map({"east": "AS", "north": "EU", "west": "NA"})
    assert "'NA' in 'area' is taken as missing" in build_design(["y ~ area"], table).warnings[0]
    design = build_design(["y ~ C(area, levels=['NA', 'AS', 'EU'])"], table)
    assert design.n_dropped == 0
    np.testing.assert_array_equal(design.matrices(table)[0][:, 1], table.area == "AS")


def test_weights_give_the_design_of_repeated_rows(table):
    table["n"] = np.arange(120) % 4
    formula = ["y ~ scale(age) + bs(`net pay`, df=5) + area"]
    weighted = build_design(formula, table, weights="n")
    repeated = build_design(formula, table.loc[table.index.repeat(table.n)])
    x = np.repeat(weighted.outcomes[0].x, weighted.weights.astype(int), axis=0)
    np.testing.assert_allclose(x, repeated.outcomes[0].x, atol=1e-12)
    assert weighted.n_dropped == 30


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2] * 60, "row 1.*is -2.*negative"),
        ([1, 2], "each of the 120 rows"),
        ([0] * 120, "zero in 120"),
        ("sex", "must be numbers"),
        (pd.Series(1, index=range(119, -1, -1)), "another order"),
    ],
)
def test_bad_weights(table, weights, message):
    with pytest.raises(InputError, match=message):
        build_design(["y ~ age"], table, weights=weights)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("area", "south", "'south' in row 0.*has not seen"),
        ("kids", 7, "level 7 in row 0"),
        ("age", np.nan, "'age' of the new data is missing"),
        ("age", -9, "'age' of the new data is missing"),
        ("age", "old", "held numbers"),
    ],
)
def test_bad_new_data(table, column, value, message):
    design = build_design(["y ~ age + area + C(kids)"], table, reading=Reading(missing=[-9]))
    with pytest.raises(InputError, match=message):
        design.matrices(table[:1].assign(**{column: value}))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("a + 10", [11, 12, np.nan]),
        ("2 * `b c`^2", [0, 2, 8]),
        ('sex == "male"', [True, False, True]),
        ("a != 1", [False, True, False]),
        ("not a == 1", [False, True, False]),
        ("a == 2 | `b c` == 2", [False, True, True]),
        ("a == 1 & sex == 'Male'", [True, False, False]),
        ("0 < `b c` <= 1 or sex not in ['Male', 'Female']", [False, True, False]),
        ("minimum(`b c`, 1)", [0, 1, 1]),
        ("3", [3, 3, 3]),
    ],
)
def test_expressions(expression, expected):
    table = pd.DataFrame({"a": [1, 2, None], "b c": [0, 1, 2], "sex": ["Male", "Female", "Male"]})
    np.testing.assert_array_equal(evaluate(expression, table), expected)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("sex == 'Mael'", "Did you mean 'Male'"),
        ("sex == 1", "no level 1"),
        ("sex > 'Male'", "no order"),
        ("age = 1", "=="),
    ],
)
def test_mistakes_in_an_expression(table, expression, message):
    with pytest.raises(InputError, match=message):
        evaluate(expression, table)


def test_changes_reach_every_term(table):
    design = build_design(["y ~ center(age) * sex + kids"], table, reading=Reading(missing=[99]))
    changed = design.changed(design.table, {"age": "age + kids", "sex": "Male", "kids": 99})
    age = table.age + table.kids - table.age.mean()
    np.testing.assert_allclose(design.matrices(changed)[0].T, np.broadcast_arrays(1, age, 1, 99, age))
    assert design.table.age.equals(table.age)
    for changes, message in [({"area": "east"}, "not a covariate"), ({"sex": "Mael"}, "Did you mean 'Male'")]:
        with pytest.raises(InputError, match=message):
            design.changed(design.table, changes)


def test_a_plain_fit_imports_nothing_heavy(table, tmp_path):
    table.to_csv(tmp_path / "t.csv", index=False)
    script = (
        "import sys; from ordqr_jax._data import build_design;"
        "build_design(['y ~ age + sqrt(kids)'], 't.csv');"
        "print({'jax', 'scipy', 'formulaic', 'charset_normalizer'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip() == "set()"
