import numpy as np
import pytest

from ordqr_jax._data import SAME_AS_LOCATION, build_design
from ordqr_jax._errors import InputError


def test_blocks_stand_side_by_side_for_old_and_new_rows(table, reopen):
    table = table.assign(id=np.arange(120) // 4, n=np.arange(120) % 3 + 1)
    design = build_design(
        ["y ~ age + (1 + kids | id)"], table, weights="n", scale="`net pay` + sex", nominal="~ log(age)"
    )
    pay = table["net pay"] - np.average(table["net pay"], weights=table.n)
    log_age = np.log(table.age) - np.average(np.log(table.age), weights=table.n)
    columns = np.broadcast_arrays(1, table.age, pay, table.sex == "Male", log_age, 1, table.kids)
    expected = np.column_stack(columns)
    for one in (design, reopen(design)):
        (outcome,) = one.outcomes
        assert (outcome.scale_columns, outcome.nominal_columns) == (("net pay", "sex[T.Male]"), ("log(age)",))
        assert (one.scale_formula, one.nominal_formula) == ("~ `net pay` + sex", "~ log(age)")
        assert one.covariates == ("age", "net pay", "sex", "kids")
        np.testing.assert_allclose(outcome.x, expected)
        np.testing.assert_allclose(
            np.hstack([outcome.location, outcome.scale, outcome.nominal]), expected[:, :5]
        )
        np.testing.assert_allclose(one.matrices(table.drop(columns=["y", "id"])[3:4])[0], expected[3:4])
        raised = one.matrices(one.changed(one.table, {"net pay": "`net pay` + 1"}))[0]
        np.testing.assert_allclose(raised, expected + np.eye(7)[2])


def test_the_scale_can_take_the_terms_of_the_location(table, reopen):
    design = reopen(build_design(["y ~ `net pay` * sex + C(kids)"], table, scale=SAME_AS_LOCATION))
    (outcome,) = design.outcomes
    assert outcome.scale_columns == outcome.columns[1:]
    written = build_design(design.formulas, table, scale=design.scale_formula)
    np.testing.assert_array_equal(written.outcomes[0].x, outcome.x)
    for formula, scale in [("y ~ 1", SAME_AS_LOCATION), ("y ~ age", "~ 1")]:
        design = build_design([formula], table, scale=scale)
        assert (design.scale_formula, design.outcomes[0].scale_columns) == (None, ())


def test_a_gap_in_any_part_drops_the_row(table):
    table.loc[3, "net pay"] = table.loc[4, "sex"] = None
    design = build_design(["y ~ age"], table, scale="~ 0 + `net pay`", nominal="sex")
    assert design.missing_by_column == {"net pay": 1, "sex": 1}


def test_a_nominal_term_leaves_the_location_and_its_interactions_keep_their_baseline(table):
    design = build_design(["y ~ age * sex"], table, nominal="~ age")
    assert design.outcomes[0].columns == ("Intercept", "sex[T.Male]", "age:sex[T.Male]")
    assert design.notes == ("age is nominal, so it is left out of the location.",)
    outcome = build_design(["y ~ age * sex"], table, nominal="~ sex * age").outcomes[0]
    assert (outcome.columns, len(outcome.nominal_columns)) == (("Intercept",), 3)


def test_a_nominal_group_that_skips_a_level_is_separation(table):
    table.loc[(table.sex == "Male") & (table.y == 3), "y"] = 2
    assert not build_design(["y ~ sex"], table).warnings
    assert "'y > 2'" in build_design(["y ~ 1"], table, nominal="sex").warnings[0]


def test_a_scale_whose_origin_is_far_from_the_rows_is_warned_of(table):
    table = table.assign(year=2010 + np.arange(120) % 7, common=np.arange(120) > 0)
    (warning,) = build_design(["y ~ age"], table, scale="sex * year").warnings
    assert "'sex[T.Male]:year'" in warning and "center(year)" in warning
    for scale in ("sex * center(year)", "sex + year", "sex * age", "common", "age * year"):
        assert not build_design(["y ~ age"], table, scale=scale).warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "y ~ age"}, "covariates alone"),
        ({"scale": "~ (1 | area)"}, "covariates alone"),
        ({"nominal": ["age"]}, "covariates alone"),
        ({"scale": "~ y"}, "both sides"),
        ({"scale": "~ agee"}, "Did you mean 'age'"),
        ({"scale": "~ I(0 * age + 2.1)"}, "scale equation.*constant"),
        ({"scale": "~ I(age > 40) + I(age <= 40)"}, "scale equation.*collinear"),
        ({"nominal": "~ I(2 * age)"}, "collinear with 'Intercept', 'age'"),
    ],
)
def test_mistakes(table, options, message):
    with pytest.raises(InputError, match=message):
        build_design(["y ~ age"], table, **options)


@pytest.mark.parametrize(
    ("right", "options"), [("1", {"scale": "age"}), ("1", {"nominal": "age"}), ("(1|area)", {})]
)
def test_several_outcomes_are_refused(table, right, options):
    with pytest.raises(InputError, match="one outcome only"):
        build_design(["y ~ age", f"kids ~ {right}"], table, **options)
