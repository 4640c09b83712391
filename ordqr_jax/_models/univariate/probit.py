"""The ordinal probit (Jeliazkov, Graves and Kutzbach 2008), and its logit and Student-t relatives."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ordqr_jax._errors import InputError
from ordqr_jax._likelihood.links.symmetric import Logistic, StandardNormal, Student
from ordqr_jax._models.base import Layout, Method, Model, Spec
from ordqr_jax._models.fields import FixedCutpoints
from ordqr_jax._models.prior import Prior, refuse_unused
from ordqr_jax._models.univariate.gibbs.probit import AlbertChib, FreeVariance, Tailored
from ordqr_jax._models.univariate.model import Univariate

FixedPair = Literal["first_last", "first_second"]


@dataclass(frozen=True)
class ProbitModel(Univariate):
    @property
    def methods(self) -> Mapping[str, Method]:
        if self.fixed:
            return {"gibbs": FreeVariance(), "free_variance": FreeVariance()}
        return {"gibbs": Tailored(), "tailored": Tailored(), "albert_chib": AlbertChib()}

    @property
    def undefined(self) -> Mapping[str, str]:
        if self.fixed:
            reason = 'keeps the variance at 1. Remove model.fixed_cutpoints, or use "free_variance".'
            return {name: f'The sampler "{name}" {reason}' for name in ("albert_chib", "tailored")}
        return {
            "free_variance": 'The sampler "free_variance" needs two fixed cut-points. '
            'Give model.fixed_cutpoints, such as [0, 1], or use "tailored".'
        }


class _Symmetric(Spec):
    fixed_cutpoints: FixedCutpoints = None
    anchor: FixedPair = "first_last"

    @model_validator(mode="after")
    def _anchor_needs_cutpoints(self) -> Self:
        if self.anchor != "first_last" and self.fixed_cutpoints is None:
            raise InputError("model.anchor says which two cut-points are fixed. Give fixed_cutpoints too.")
        return self

    @abstractmethod
    def _model(self, layout: Layout, *identification: Any) -> Model: ...

    def _build(self, layout: Layout, prior: Prior) -> Model:
        if self.fixed_cutpoints is None:
            refuse_unused(prior, {"beta", "delta"})
            return self._model(layout)
        refuse_unused(prior, {"beta", "delta", "sigma"})
        return self._model(layout, self.anchor, self.fixed_cutpoints)


class Probit(_Symmetric):
    """Normal errors. By default the first cut-point is 0 and the variance is 1.

    `fixed_cutpoints` fixes two cut-points instead, and frees the errors' sd `sigma`. They are the first and
    the last, or with `anchor="first_second"` the first and the second.
    """

    kind: Literal["probit"] = "probit"

    if TYPE_CHECKING:

        def __init__(self, *, fixed_cutpoints: Any = None, anchor: FixedPair = "first_last") -> None: ...

    def _model(self, layout: Layout, *identification: Any) -> Model:
        return ProbitModel(layout, StandardNormal(), *identification)


class Logit(_Symmetric):
    """Logistic errors: the proportional odds model. The arguments are those of `Probit`."""

    kind: Literal["logit"] = "logit"

    if TYPE_CHECKING:

        def __init__(self, *, fixed_cutpoints: Any = None, anchor: FixedPair = "first_last") -> None: ...

    def _model(self, layout: Layout, *identification: Any) -> Model:
        return Univariate(layout, Logistic(), *identification)


class StudentT(_Symmetric):
    """Student-t errors with `df` degrees of freedom. The other arguments are those of `Probit`."""

    _positional = "df"

    kind: Literal["student_t"] = "student_t"
    # With heavier tails still, the cut-points of ordinary data are too many orders of magnitude apart.
    df: Annotated[float, Field(ge=0.5, le=1e9, description="a number from 0.5 to 1e9")] = 4.0

    if TYPE_CHECKING:

        def __init__(
            self, df: float = 4.0, *, fixed_cutpoints: Any = None, anchor: FixedPair = "first_last"
        ) -> None: ...

    def _model(self, layout: Layout, *identification: Any) -> Model:
        return Univariate(layout, Student(self.df), *identification)
