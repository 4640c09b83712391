"""What a model gives to the engine, the results and the studies, none of which knows its kind.

A `Spec` is what the user writes. With the `Layout` of the data it builds a `Model`, which has five parts:

- `Naming`, for tables and files;
- `Density`, for samplers, each of which is a `Method`;
- `Predictions`, for effects and LOO;
- `Checks`, for warnings;
- `Truths`, for simulation studies.
"""

from ordqr_jax._models.base.checks import SimulationError
from ordqr_jax._models.base.data import Data, GroupLayout, Layout
from ordqr_jax._models.base.density import Density
from ordqr_jax._models.base.method import Chain, Gaussian, Method
from ordqr_jax._models.base.model import Model
from ordqr_jax._models.base.naming import Naming
from ordqr_jax._models.base.predictions import Predictions
from ordqr_jax._models.base.spec import Spec
from ordqr_jax._models.base.truths import Truth
from ordqr_jax._models.base.types import Parameters, Position, Problem, Scalar

__all__ = [
    "Chain",
    "Data",
    "Density",
    "Gaussian",
    "GroupLayout",
    "Layout",
    "Method",
    "Model",
    "Naming",
    "Parameters",
    "Position",
    "Predictions",
    "Problem",
    "Scalar",
    "SimulationError",
    "Spec",
    "Truth",
]
