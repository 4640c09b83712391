"""The sizes and the parameters' names of a model with one outcome, and what it cannot give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from ordqr_jax._errors import InputError
from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._likelihood.ordinal import Likelihood
from ordqr_jax._models.base import Model
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax._numerics.cutpoints import Anchor, n_delta

if TYPE_CHECKING:
    pass


@dataclass(frozen=True)
class Structure(Model[Problem]):
    link: Link
    anchor: Anchor = "first"
    fixed: tuple[float, float] | None = None
    scaled_prior: bool = False

    def __post_init__(self) -> None:
        if self.fixed is not None and self.n_levels < 3:
            raise InputError("Two levels have one cut-point, so two cannot be fixed. Remove fixed_cutpoints.")
        if self.fixed is not None and self.layout.nominal_columns:
            raise InputError(
                "Nominal terms move the cut-points, so none can be fixed. Remove fixed_cutpoints."
            )

    @property
    def n_levels(self) -> int:
        return self.layout.n_levels[0]

    @property
    def n_columns(self) -> int:
        return len(self.layout.columns[0])

    @property
    def n_delta(self) -> int:
        return n_delta(self.n_levels, self.anchor)

    @property
    def n_shapes(self) -> int:
        return len(self.link.shape_names)

    @property
    def is_bounded(self) -> bool:
        return bool(self.layout.nominal_columns)

    @property
    def is_framed(self) -> bool:
        """Whether a scale equation or a shape changes the error's width."""
        return bool(self.layout.scale_columns or self.link.shape_names)

    @property
    def free_cutpoints(self) -> slice:
        first = 2 if self.anchor == "first_second" else 1
        return slice(first, first + self.n_delta)

    @cached_property
    def likelihood(self) -> Likelihood:
        sizes = len(self.layout.scale_columns), len(self.layout.nominal_columns)
        return Likelihood(self.link, self.n_columns, self.n_levels, *sizes)

    @cached_property
    def extra_blocks(self) -> dict[str, tuple[str, ...]]:
        cutpoints, layout = range(1, self.n_levels), self.layout
        blocks = {
            "scale": tuple(f"scale[{column}]" for column in layout.scale_columns),
            "nominal": tuple(
                f"nominal[{j}:{column}]" for column in layout.nominal_columns for j in cutpoints
            ),
            **{name: (name,) for name in self.link.shape_names},
        }
        return {block: names for block, names in blocks.items() if names}

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        return {
            "beta": self.layout.columns[0],
            "delta": tuple(f"delta[{j + 1}]" for j in range(self.n_delta)),
            "sigma": ("sigma",) if self.fixed else (),
            "cutpoint": tuple(f"cutpoint[{j}]" for j in range(1, self.n_levels)[self.free_cutpoints]),
            **self.extra_blocks,
        }

    @property
    def undefined(self) -> dict[str, str]:
        found = {}
        if self.layout.nominal_columns:
            reason = "as their prior is cut off wherever two cut-points would cross"
            found["evidence"] = (
                f"With nominal terms there is no marginal likelihood, {reason}. Use DIC or LOO."
            )
            found["prior"] = (
                f"With nominal terms there are no prior draws, {reason}. Leave them out for that."
            )
        if self.layout.sandwich:
            for key, name in [("evidence", "marginal likelihood"), ("dic", "DIC"), ("loo", "LOO")]:
                found[key] = (
                    f"With a survey design or robust intervals there is no {name}, as the draws are "
                    "stretched, and so are no likelihood's posterior. Compare coefficients and effects."
                )
        return found
