import json

import numpy as np
import pandas as pd
import pytest

from ordqr_jax._data import restore_design, store_design


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "y": rng.integers(1, 4, 120),
            "age": rng.uniform(20, 70, 120),
            "net pay": rng.lognormal(size=120),
            "kids": rng.integers(0, 3, 120),
            "sex": rng.choice(["Female", "Male"], 120),
            "area": rng.choice(["east", "north", "west"], 120),
        }
    )


@pytest.fixture
def reopen():
    """Store a design as a saved fit does, and restore it."""

    def stored_and_restored(design):
        record, arrays = store_design(design)
        assert {values.shape[-1] for values in arrays.values()} == {len(design.weights)}
        return restore_design(json.loads(json.dumps(record, allow_nan=False)), arrays)

    return stored_and_restored


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
