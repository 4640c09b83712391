"""A model as the user writes it, before there are data."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

from ordqr_jax._models.base.data import Layout
from ordqr_jax._models.base.model import Model
from ordqr_jax._models.prior import Prior
from ordqr_jax._settings import Settings


class Spec(Settings):
    """The `[model]` table of a config. With the layout of the data, it builds a `Model`."""

    _table = "model"
    # False where every cut-point is free, so that they take the intercept's place.
    _intercept: ClassVar[bool] = True
    _several_outcomes: ClassVar[bool] = False

    kind: str

    @property
    def _quantiles(self) -> tuple[float | None, ...]:
        """One entry for each fit that the specification asks for."""
        return (None,)

    @property
    def _flexible(self) -> bool:
        """Whether the error's shape is estimated, so that one fit implies every quantile."""
        return False

    @abstractmethod
    def _build(self, layout: Layout, prior: Prior) -> Model:
        """The model, or an `InputError` if it cannot have this layout or prior."""
