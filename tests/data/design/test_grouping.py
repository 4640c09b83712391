import numpy as np
import pandas as pd
import pytest

from ordqr_jax._data import Reading, build_design, limits
from ordqr_jax._errors import InputError


@pytest.fixture
def panel(table):
    rows = np.random.default_rng(0).permutation(120)
    return table.assign(id=rows // 4, t=rows % 4, school=rows // 20, room=rows // 10 % 2, size=rows // 4 % 7)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("age + (1|id)", [("id", 30, ("Intercept",), False)]),
        ("(t | id) + age", [("id", 30, ("Intercept", "t"), True)]),
        ("age + (1 + t || id)", [("id", 30, ("Intercept", "t"), False)]),
        ("age + (t - 1 | C(id))", [("id", 30, ("t",), False)]),
        ("age + (1 + sex | id)", [("id", 30, ("Intercept", "sex[T.Male]"), True)]),
        (
            "age + (1|school/room)",
            [("school", 6, ("Intercept",), False), ("school:room", 12, ("Intercept",), False)],
        ),
        (
            "(1|id) + age + (1|school) + (0 + t|id)",
            [("id", 30, ("Intercept", "t"), False), ("school", 6, ("Intercept",), False)],
        ),
        (
            "age + (t|id) + (0 + kids|id)",
            [("id", 30, ("Intercept", "t"), True), ("id", 30, ("kids",), False)],
        ),
    ],
)
def test_lme4_syntax(panel, reopen, right, expected):
    design = build_design([f"y ~ {right}"], panel)
    values = panel.assign(Intercept=1, **{"sex[T.Male]": panel.sex == "Male"})
    for one in (design, reopen(design)):
        assert [(g.name, len(g.labels), g.effects, g.correlated) for g in one.groups] == expected
        names = ["Intercept", "age", *(effect for group in one.groups for effect in group.effects)]
        np.testing.assert_array_equal(one.outcomes[0].x, values[names].astype(float))
        for group, codes in zip(one.groups, one.group_codes(panel[::-1]), strict=True):
            ids = panel[group.name.split(":")].astype(str).agg(":".join, axis=1)
            assert [str(group.labels[code]) for code in group.codes] == ids.tolist()
            np.testing.assert_array_equal(codes, group.codes[::-1])


def test_new_rows_may_have_unseen_groups_or_no_ids(panel):
    design = build_design(["y ~ (1 | school/room)"], panel)
    schools, rooms = design.group_codes({"school": [5, 5, 9, None], "room": [1, 2, 1, 1]})
    assert (schools.tolist(), rooms.tolist()) == ([5, 5, -1, -1], [11, -1, -1, -1])
    schools, rooms = design.group_codes({"school": ["2"]})
    assert (schools.tolist(), rooms) == ([2], None)
    np.testing.assert_array_equal(design.group_codes(design.table)[1], design.groups[1].codes)


def test_ids_are_what_the_file_wrote(tmp_path, reopen):
    ids = ["007", "7", "7.0", "08", "9007199254740993", "9007199254740992", "", "NA"]
    rows = "".join(f"{y},{name}\n" for y in (1, 2) for name in ids)
    (tmp_path / "t.csv").write_text("y,id\n" + rows)
    design = reopen(build_design(["y ~ (1 | id)"], tmp_path / "t.csv"))
    (group,) = design.groups
    assert [group.labels[code] for code in group.codes] == ids[:6] * 2
    assert design.missing_by_column == {"id": 4}
    assert "'007' and '7', which are kept apart" in design.warnings[0]
    for new, expected in [(["7.0", "07"], ["7.0", None]), ([7, 8], ["7", "08"])]:
        (codes,) = design.group_codes(pd.DataFrame({"id": new}))
        assert [group.labels[code] if code >= 0 else None for code in codes] == expected


def test_ids_beyond_the_precision_of_floats_stay_apart(panel, reopen):
    design = reopen(build_design(["y ~ (1 | id)"], panel.assign(id=panel.id + 2**60)))
    assert design.groups[0].labels == tuple(range(2**60, 2**60 + 30))


def test_a_covariate_may_be_part_of_an_id_and_a_dot_leaves_ids_out(panel):
    assert len(build_design(["y ~ sex + (1 | school/sex)"], panel).groups[1].labels) == 12
    design = build_design(["y ~ . + (1 + t | id)"], panel[["y", "id", "t", "age"]])
    assert design.outcomes[0].columns == ("Intercept", "t", "age")


def test_a_missing_code_that_is_also_an_id_is_pointed_out(panel):
    design = build_design(["y ~ (1 | id)"], panel, reading=Reading(missing=[9]))
    assert design.n_dropped == 4 and "apply to the ids" in design.warnings[0]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1 | one)", "only one group"),
        ("(1 | id:t)", "only one row in each of its 120 groups"),
        ("(1 + size | id)", "'size' never varies within a group of 'id'"),
        ("(1 + I(t + 2000) | id)", "Centre it in the group term"),
        ("id + (1 | id)", "both the id of a group term and a covariate"),
        ("C(ID) + (1 | id)", "both the id"),
        ("(1 | id) + (t | id)", "'Intercept' is in two group terms"),
        ("(1 | id/size)", "make the same groups"),
        ("(1 | idd)", "Did you mean 'id'"),
        ("(1 | y)", "both sides"),
        ("age + 1 | id", "parentheses of its own"),
        ("age * (1 | id)", "parentheses of its own"),
        ("(1 | id + school)", "crossed ones"),
        ("(0 | id)", "must name its effects"),
        ("(1 | id", "parentheses close"),
    ],
)
def test_mistakes(panel, right, message):
    with pytest.raises(InputError, match=message):
        build_design([f"y ~ {right}"], panel.assign(one="a"))


def test_a_slope_far_from_its_origin_gets_a_warning(panel):
    assert "I(year - 11.5)" in build_design(["y ~ (year | id)"], panel.assign(year=panel.t + 10)).warnings[0]
    assert not build_design(["y ~ (0 + year | id)"], panel.assign(year=panel.t + 10)).warnings


def test_the_limit_on_groups(panel, monkeypatch):
    monkeypatch.setattr(limits, "MAX_GROUPS", 29)
    with pytest.raises(InputError, match="30 groups; the limit is 29"):
        build_design(["y ~ (1 | id)"], panel)
