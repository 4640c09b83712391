import numpy as np
import pandas as pd
import pytest

from ordqr_jax._data import build_design, design_from_arrays, restore_design, store_design
from ordqr_jax._errors import InputError


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(120)[::-1] + 2**60, name="case"),
        pd.Index([f"p{i // 2}" for i in range(120)]),
        pd.Index(np.arange(120) / 7),
        pd.date_range("2020", periods=120, name="day"),
        pd.MultiIndex.from_product([list("abc"), range(40)], names=["firm", "t"]),
    ],
)
def test_rows_keep_the_labels_of_a_frame(table, reopen, index):
    table = table.assign(age=table.age.where(table.index != 1)).set_axis(index)
    for design in (build_design(["y ~ age"], table), design_from_arrays(table.y, table[["age"]])):
        assert reopen(design).rows.tolist() == index.delete(1).tolist()
        assert reopen(design).rows.names == index.names


def test_other_rows_go_by_position(table, reopen, tmp_path):
    table.loc[1, "age"] = None
    (tmp_path / "t.csv").write_text("A title\n\n" + table.to_csv(index=False))
    for data in (tmp_path / "t.csv", table.set_axis(pd.interval_range(0, 120))):
        assert reopen(build_design(["y ~ age"], data)).rows.tolist() == [0, *range(2, 120)]


def test_table_keeps_subsample_columns_but_not_ids_or_free_text(table):
    table = table.assign(id=range(120), remark=[f"said {i}" for i in range(120)])
    design = build_design(["y ~ age"], table)
    assert design.covariates == ("age",)
    assert set(design.table) == {"y", "age", "net pay", "kids", "sex", "area"}
    pd.testing.assert_frame_equal(restore_design(*store_design(design)).table, design.table)


@pytest.mark.parametrize(
    "damage", [{"version": 99}, {"formulas": ["y ~ kids"]}, {"table": []}, {"outcomes": 3}]
)
def test_damaged_storage_is_refused(table, damage):
    record, arrays = store_design(build_design(["y ~ age"], table))
    with pytest.raises(InputError):
        restore_design(record | damage, arrays)


def test_the_first_stored_layout_opens():
    record = {
        "version": 1,
        "formulas": ["y ~ center(x) + g"],
        "dot": [],
        "intercept": True,
        "missing_codes": [],
        "outcomes": [{"name": "y", "levels": ["lo", "hi"], "columns": ["Intercept", "center(x)", "g[T.a]"]}],
        "table": [{"name": "x"}, {"name": "g", "levels": ["b", "a"], "ordered": False}],
        "n_dropped": 1,
        "missing_by_column": {"x": 1},
        "notes": [],
        "warnings": [],
    }
    arrays = {"weights": [1, 3], "codes": [[1, 0]], "numbers": [[0, 4]], "factors": [[1, 0]]}
    design = restore_design(record, {key: np.array(values) for key, values in arrays.items()})
    assert design.outcomes[0].x.tolist() == [[1, -3, 1], [1, 1, 0]]
    assert design.rows is None
    assert restore_design(record | {"n_dropped": 0}, arrays).rows.tolist() == [0, 1]
