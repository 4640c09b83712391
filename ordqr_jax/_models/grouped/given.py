"""A grouped model's predictions for groups whose effects are given, and not averaged over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._models.base import Layout
from ordqr_jax._models.base.predictions import Predictions
from ordqr_jax._models.grouped.model import Grouped

if TYPE_CHECKING:
    from jaxtyping import Array, Float

NO_PRIOR = "Under the prior every group is like any other. Leave out group, or prior."


@dataclass(frozen=True)
class Given:
    """As much of a `Model` as predictions need.

    Its parameters are the population's, and then each grouping's given effects, by effect and then by group.
    For each grouping with several given groups, a row ends with the number of its own.
    """

    on_host: ClassVar[bool] = True

    model: Grouped
    # For each grouping, how many groups are given. With none, it is averaged over.
    counts: tuple[int, ...]

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @property
    def undefined(self) -> dict[str, str]:
        return {"prior": NO_PRIOR}

    @property
    def cumulative_cost(self) -> float:
        return self.model.likelihood.cost if all(self.counts) else self.model.cumulative_cost

    # It needs only `cumulative`.
    simulate = Predictions.simulate

    def cumulative(
        self, parameters: Array, quantile: Any, x: Array, outcome: int
    ) -> Float[Array, "*draws cutpoints rows"]:
        covariance, start = self.model.covariance, len(self.model.names)
        end = x.shape[1] - sum(count > 1 for count in self.counts)
        columns, numbers = x[:, end - covariance.size : end], iter(x[:, end:].T.astype(int))
        population, is_unknown = parameters[..., :start], np.ones(covariance.size)
        shift: Any = 0.0
        for part, count in zip(covariance.parts, self.counts, strict=True):
            groups = next(numbers) if count > 1 else np.zeros(1, int)
            for effect in range(part.start, part.stop) if count else ():
                shift = shift + parameters[..., start + groups][..., None, :] * columns[:, effect]
                start, is_unknown[effect] = start + count, 0
        unknown = columns * is_unknown if is_unknown.any() else None
        return self.model.shifted_cumulative(
            population, quantile, x[:, : end - covariance.size], unknown, shift
        )
