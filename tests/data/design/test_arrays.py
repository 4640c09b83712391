import numpy as np
import pandas as pd
import pytest

from ordqr_jax._data import design_from_arrays, restore_design, store_design
from ordqr_jax._errors import InputError


def test_arrays(table):
    x = np.column_stack([table.age, np.ones(120), table["net pay"]])
    y = np.column_stack([table.y, np.where(table.index == 0, np.nan, table.kids)])
    design = restore_design(*store_design(design_from_arrays(y, x)))
    assert [(o.name, o.columns) for o in design.outcomes] == [
        (n, ("x1", "Intercept", "x2")) for n in ("y1", "y2")
    ]
    assert design.outcomes[1].codes.tolist() == [-1, *table.kids[1:]]
    np.testing.assert_array_equal(design.matrices(x[:2])[1], x[:2])
    np.testing.assert_array_equal(
        design.matrices(design.changed(design.table, {"x2": "x2 + 1"}))[0], x + np.eye(3)[2]
    )
    with pytest.raises(InputError, match="needs 3 columns"):
        design.matrices(x[:, :2])


def test_arrays_take_a_frames_names_and_check_its_rows(table):
    x = table[["age"]].assign(const=1)
    assert design_from_arrays(table.y, x).outcomes[0].columns == ("age", "Intercept")
    assert "no column of ones" in design_from_arrays(table.y, table[["age"]]).warnings[0]
    assert not design_from_arrays(table.y, pd.get_dummies(table.sex)).warnings
    for y, message in [(table.y[::-1], "different indexes"), (table.y[:5], "5 rows but x has 120")]:
        with pytest.raises(InputError, match=message):
            design_from_arrays(y, x)
