"""The true values of a model with one outcome, on the scale and origin that it fixes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._models.base import Truth
from ordqr_jax._models.univariate.structure import Structure
from ordqr_jax._numerics.cutpoints import to_delta

if TYPE_CHECKING:
    pass


def true_values(model: Structure, truth: Truth) -> dict[str, float]:
    # Fixed cut-points are taken at their word, so that a study can show what wrong ones cost.
    beta, cutpoints = truth.coefficients[0].astype(float), truth.cutpoints[0].astype(float)
    if not model.fixed:
        beta = (beta - cutpoints[0] * (np.array(model.layout.columns[0]) == "Intercept")) / truth.scale
        cutpoints = (cutpoints - cutpoints[0]) / truth.scale
    delta = to_delta(cutpoints, model.anchor)
    values = np.concatenate([beta, delta, [truth.scale] * bool(model.fixed), cutpoints[model.free_cutpoints]])
    return dict(zip(model.names, values.tolist(), strict=False))


def restated(model: Structure, truth: Truth) -> Truth:
    if not model.fixed:
        return truth
    edges, is_intercept = truth.cutpoints[0], np.array(model.layout.columns[0]) == "Intercept"
    stretch = np.diff(model.fixed) / (edges[1 if model.anchor == "first_second" else -1] - edges[0])
    shift = model.fixed[0] - stretch * edges[0]
    beta = stretch * truth.coefficients[0] + shift * is_intercept
    return truth._replace(coefficients=(beta,), cutpoints=(stretch * edges + shift,))
