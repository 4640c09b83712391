"""What an estimator uses of a design's sampling weights and clusters."""

from dataclasses import dataclass

import numpy as np

from ordqr_jax._data import Survey
from ordqr_jax._engine.sandwich import Units
from ordqr_jax._errors import InputError
from ordqr_jax._study.dependence import CLUSTER, GROUP, WEIGHT
from ordqr_jax._study.design import Sets, Simulated
from ordqr_jax._study.sources import Source


@dataclass(frozen=True)
class Sandwich:
    """Without weights or clusters it gives robust intervals, for which each row is its own cluster."""

    weighted: bool = False
    # The column that holds the clusters. A panel's groups may serve.
    cluster: str | None = None

    def units(self, sets: Sets, index: int) -> Units:
        members = {CLUSTER: sets.clusters, GROUP: sets.groups, None: None}[self.cluster]
        codes = np.arange(sets.y.shape[1]) if members is None else members[index]
        return Units(codes, np.zeros_like(codes), np.array([codes.max() + 1.0]), np.array([np.inf]))


def sandwich_of(survey: Survey | None, robust: bool, source: Source) -> Sandwich | None:
    """The adjustment that an estimator asks for, once the design is known to have the columns for it."""
    if survey is None:
        return Sandwich() if robust else None
    design = source if isinstance(source, Simulated) else None
    weights = [WEIGHT] if design and design.survey else []
    clusters = [CLUSTER] if design and design.survey and design.survey.clusters else []
    available = {"weights": weights, "cluster": clusters + ([GROUP] if design and design.groups else [])}
    for key, column in survey.model_dump(exclude_none=True).items():
        if key not in available:
            raise InputError(f"A study's designs have no survey.{key}. Give only weights and cluster.")
        if column not in available[key]:
            choices = " or ".join(f'"{name}"' for name in available[key])
            needed = "design.survey" if key == "weights" else "design.survey.clusters"
            raise InputError(
                f"estimator.survey.{key} cannot be {column!r:.60}, as a design has no such {key}. "
                + (f"Give {choices}." if choices else f"Set {needed} in every design, or remove it.")
            )
    return Sandwich(survey.weights is not None, survey.cluster)
