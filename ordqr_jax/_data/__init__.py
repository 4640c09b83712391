"""Files and formulas to a design: the only place that reads users' tables.

A table passes through four stages, each a folder: `files` (bytes to cells), `columns` (cells to numbers,
factors and levels), `formulas` (columns to matrices) and `design` (the rows used, checked and stored).
The modules beside them serve every stage.
"""

from ordqr_jax._data.columns.values import read_table
from ordqr_jax._data.design.arrays import design_from_arrays
from ordqr_jax._data.design.build import build_design
from ordqr_jax._data.design.design import Design, Outcome
from ordqr_jax._data.design.grouping import Grouping
from ordqr_jax._data.design.storage import restore_design, store_design
from ordqr_jax._data.design.survey import Survey, SurveyDesign
from ordqr_jax._data.files.config import load_config
from ordqr_jax._data.formulas.expressions import evaluate
from ordqr_jax._data.formulas.terms import SAME_AS_LOCATION
from ordqr_jax._data.labels import Label, split_labels
from ordqr_jax._data.options import Reading

__all__ = [
    "SAME_AS_LOCATION",
    "Design",
    "Grouping",
    "Label",
    "Outcome",
    "Reading",
    "Survey",
    "SurveyDesign",
    "build_design",
    "design_from_arrays",
    "evaluate",
    "load_config",
    "read_table",
    "restore_design",
    "split_labels",
    "store_design",
]
