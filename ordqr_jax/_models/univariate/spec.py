"""What the specifications of one outcome share. A new error law is a subclass that names its link."""

from abc import abstractmethod
from typing import Literal, Self

from pydantic import model_validator

from ordqr_jax._errors import InputError
from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._models.base import Layout, Model, Spec
from ordqr_jax._models.fields import FixedCutpoints
from ordqr_jax._models.prior import Prior, refuse_unused
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.prior import scales_with_sigma

FixedPair = Literal["first_last", "first_second"]


def build(
    kind: type[Univariate],
    layout: Layout,
    prior: Prior,
    link: Link,
    fixed: tuple[float, float] | None,
    anchor: FixedPair = "first_last",
) -> Model:
    """The model, once the prior is known to state nothing that it would ignore."""
    optional = {
        "sigma": fixed,
        "scale": layout.scale_columns,
        "nominal": layout.nominal_columns,
        "shape": link.shape_names,
    }
    refuse_unused(prior, {"beta", "delta", *(name for name, present in optional.items() if present)})
    has_free_width = bool(fixed or layout.scale_columns or link.shape_names)
    return kind(
        layout, link, anchor if fixed else "first", fixed, has_free_width and scales_with_sigma(prior)
    )


class LinkSpec(Spec):
    """A model without a quantile, whose error law is fixed."""

    fixed_cutpoints: FixedCutpoints = None
    anchor: FixedPair = "first_last"

    @model_validator(mode="after")
    def _anchor_needs_cutpoints(self) -> Self:
        if self.anchor != "first_last" and self.fixed_cutpoints is None:
            raise InputError("model.anchor says which two cut-points are fixed. Give fixed_cutpoints too.")
        return self

    @abstractmethod
    def _link(self) -> Link: ...

    def _build(self, layout: Layout, prior: Prior) -> Model:
        return build(Univariate, layout, prior, self._link(), self.fixed_cutpoints, self.anchor)


def without_gibbs(model: Univariate, samplers: list[str]) -> dict[str, str]:
    """Why the papers' samplers cannot run a model with extra parameters."""
    if not model.extra_blocks:
        return {}
    reason = (
        "is the papers' data augmentation, which has no step for a scale equation, nominal terms or a "
        'flexible error law. Use "auto", "independence", "hmc" or "nuts".'
    )
    return {name: f'The sampler "{name}" {reason}' for name in samplers}
