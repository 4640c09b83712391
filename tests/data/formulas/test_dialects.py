import numpy as np
import pytest

from ordqr_jax._data import build_design, evaluate, restore_design, store_design
from ordqr_jax._errors import InputError


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("factor(kids) + as.factor(area)", "C(kids) + C(area)"),
        ("factor(kids, c(2, 0, 1))", "C(kids, levels=[2, 0, 1])"),
        ('relevel(factor(area), ref = "west")', "C(area, contr.treatment('west'))"),
        ("C(kids, Sum) + C(area, Helmert())", "C(kids, contr.sum) + C(area, contr.helmert)"),
        ("C(kids, Treatment) + C(area, Poly)", "C(kids) + C(area, contr.poly)"),
        ("poly(age, 2, raw=TRUE)", "age + I(age**2)"),
        ("scale(age, center=40, scale=10)", "I((age - 40) / 10)"),
        ("scale(age, center = T, scale = FALSE)", "center(age)"),
        ("I(area %in% c('east', 'north'))", "I(area != 'west')"),
        ("ifelse(!(age > 40) && kids == 1, 1, 0)", "I(age <= 40 and kids == 1)"),
        ("log(age, 2) + base::pmin(kids, 1)", "log2(age) + minimum(kids, 1)"),
        ("I((age - 40)^2) + I(`net pay`^(1/2))", "square(age - 40) + sqrt(`net pay`)"),
        ("I((kids | age > 50) == 1)", "I(kids > 0 or age > 50)"),
        ("i.kids + c.age", "C(kids) + age"),
        ("ib2.kids", "C(kids, contr.treatment(2))"),
        ("i.kids##c.age", "C(kids) * age"),
        ("c.age##c.age + i.sex#c.kids", "age + I(age**2) + C(sex):kids"),
        ("cr(age, df=3) * sex", "cr(age, df=3, constraints='center') * sex"),
        (". - AGE - (net_pay + Area)", "kids + sex"),
        ("Age + kids - age", "kids"),
    ],
)
def test_other_spellings_give_our_matrix(table, reopen, theirs, ours):
    design = build_design([f"y ~ {theirs}"], table)
    expected = build_design([f"y ~ {ours}"], table).outcomes[0].x
    np.testing.assert_allclose(design.outcomes[0].x, expected)
    np.testing.assert_allclose(reopen(design).matrices(table[:2])[0], expected[:2])
    assert not design.warnings


def test_scale_without_centring_divides_by_the_root_mean_square_as_r_does(table):
    x = build_design(["y ~ scale(age, center=FALSE)"], table).outcomes[0].x[:, 1]
    np.testing.assert_allclose(x, table.age / np.sqrt((table.age**2).sum() / 119))


def test_names_and_labels_are_not_respelt(table):
    table = table.assign(**{"i.kids": table.age, "factor(x)": table.kids, "flag": table.sex + " TRUE!"})
    design = build_design(["y ~ i.kids + `factor(x)` + I(flag == 'Male TRUE!')"], table)
    np.testing.assert_array_equal(design.outcomes[0].x[:, 1:].T, [table.age, table.kids, table.sex == "Male"])
    assert evaluate("!(kids %in% c(0, 1)) == TRUE", table).tolist() == (table.kids == 2).tolist()


def test_a_saved_formula_is_not_rewritten(table):
    record, arrays = store_design(build_design(["y ~ ."], table[["y", "age"]]))
    assert restore_design(record | {"formulas": ["y ~ . - AGE"]}, arrays).outcomes[0].columns[1] == "age"


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("splines::ns(age, 3)", r"cr\(x, df=3\)"),
        ("ordered(kids)", r"contr\.poly"),
        ("factor(kids, labels=c('a', 'b', 'c'))", "levels="),
        ("as.integer(age)", "floor"),
        ("sex##age", r"a\*b"),
        (". - agee", "Did you mean 'age'"),
        ("age + kids - kidz", "Did you mean 'kids'"),
    ],
)
def test_what_has_no_one_meaning_shows_our_spelling(table, right, message):
    with pytest.raises(InputError, match=message):
        build_design([f"y ~ {right}"], table)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        *(
            (right, "I(age**2)")
            for right in ("age*age", "age + age:age", "age + (age)^2", "age*kids*age", "age*(kids + age)")
        ),
        ("log(age)*log(age)", "I(log(age)**2)"),
        ("(age - kids)**2", "I(age**2)"),
        ("-kids", "- kids removes nothing"),
        ("age - kids", "- kids removes nothing"),
        (". - log(age)", "- log(age) removes nothing"),
        *((right, None) for right in ("(age + kids)^2", "age*kids + age*sex", "age*kids - age", ". - y - 1")),
    ],
)
def test_terms_that_do_nothing_are_pointed_out(table, right, message):
    warnings = build_design([f"y ~ {right}"], table).warnings
    assert message in warnings[0] if message else not warnings


@pytest.mark.parametrize("left", ["factor(y)", "as.ordered(y)", "factor(`y`, ordered = TRUE)"])
def test_an_outcome_may_be_called_a_factor(table, left):
    (outcome,) = build_design([f"{left} ~ age"], table).outcomes
    assert (outcome.name, outcome.levels) == ("y", (1, 2, 3))
