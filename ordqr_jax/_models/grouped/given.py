"""A grouped model's predictions for groups whose effects are given, and not averaged over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._models.base import Layout
from ordqr_jax._models.grouped.model import Grouped

if TYPE_CHECKING:
    from jaxtyping import Float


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
        return {"prior": "Under the prior every group is like any other. Leave out group, or prior."}

    def cumulative(
        self, parameters: np.ndarray, quantile: Any, x: np.ndarray, outcome: int
    ) -> Float[np.ndarray, "draws cutpoints rows"]:
        covariance, numbered = self.model.covariance, sum(count > 1 for count in self.counts)
        x, columns, numbers = np.split(
            x, [x.shape[1] - covariance.size - numbered, x.shape[1] - numbered], axis=1
        )
        population, effects = np.split(parameters, [len(self.model.names)], axis=1)
        unknown, shift, each = (
            columns.copy(),
            np.zeros((len(parameters), len(x))),
            iter(numbers.T.astype(int)),
        )
        for part, count in zip(covariance.parts, self.counts, strict=True):
            groups = next(each) if count > 1 else np.zeros(len(x), int)
            for column in columns.T[part] if count else ():
                shift += effects[:, groups] * column
                effects, unknown[:, part] = effects[:, count:], 0
        return self.model.shifted_cumulative(population, quantile, x, unknown, shift[:, None])  # type: ignore[arg-type, return-value]
