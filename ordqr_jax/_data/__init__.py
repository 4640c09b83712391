"""Files and formulas to a design: the only place that reads users' tables."""

from ordqr_jax._data.arrays import design_from_arrays
from ordqr_jax._data.build import build_design
from ordqr_jax._data.config import load_config
from ordqr_jax._data.design import Design, Outcome
from ordqr_jax._data.expressions import evaluate
from ordqr_jax._data.labels import Label, split_labels
from ordqr_jax._data.options import Reading
from ordqr_jax._data.readers import read_table

__all__ = [
    "Design",
    "Label",
    "Outcome",
    "Reading",
    "build_design",
    "design_from_arrays",
    "evaluate",
    "load_config",
    "read_table",
    "split_labels",
]
