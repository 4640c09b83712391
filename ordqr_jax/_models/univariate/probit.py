"""The ordinal probit (Jeliazkov, Graves and Kutzbach 2008), and its logit and Student-t relatives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._likelihood.links.logistic import Logistic
from ordqr_jax._likelihood.links.normal import StandardNormal
from ordqr_jax._likelihood.links.student import Student
from ordqr_jax._models.base import Layout, Method, Model
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.model import Univariate
from ordqr_jax._models.univariate.spec import FixedPair, LinkSpec, build, without_gibbs


@dataclass(frozen=True)
class ProbitModel(Univariate):
    @property
    def methods(self) -> Mapping[str, Method]:
        from ordqr_jax._models.univariate.gibbs.probit import AlbertChib, FreeVariance, Tailored

        if self.extra_blocks:
            return {}
        if self.fixed:
            return {"gibbs": FreeVariance(), "free_variance": FreeVariance()}
        return {"gibbs": Tailored(), "tailored": Tailored(), "albert_chib": AlbertChib()}

    @property
    def undefined(self) -> dict[str, str]:
        if self.fixed:
            reason = 'keeps the variance at 1. Remove model.fixed_cutpoints, or use "free_variance".'
            wrong = {name: f'The sampler "{name}" {reason}' for name in ("albert_chib", "tailored")}
        else:
            wrong = {
                "free_variance": 'The sampler "free_variance" needs two fixed cut-points. '
                'Give model.fixed_cutpoints, such as [0, 1], or use "tailored".'
            }
        samplers = ["gibbs", "tailored", "albert_chib", "free_variance"]
        return super().undefined | wrong | without_gibbs(self, samplers)


class Probit(LinkSpec):
    """The ordered probit: `P(y <= j) = Phi((cutpoint[j] - x'beta) / sigma)`.

    Args:
        fixed_cutpoints: Two cut-points to fix, which frees `sigma`. By default the first cut-point is 0
            and `sigma` is 1.
        anchor: Whether those two are the first and the last ("first_last"), or "first_second".

    >>> Probit(fixed_cutpoints=(0, 1)).fixed_cutpoints
    (0.0, 1.0)
    """

    kind: Literal["probit"] = "probit"

    if TYPE_CHECKING:

        def __init__(self, *, fixed_cutpoints: Any = None, anchor: FixedPair = "first_last") -> None: ...

    def _link(self) -> Link:
        return StandardNormal()

    def _build(self, layout: Layout, prior: Prior) -> Model:
        return build(ProbitModel, layout, prior, self._link(), self.fixed_cutpoints, self.anchor)


class Logit(LinkSpec):
    """The proportional odds model: `logit P(y <= j) = cutpoint[j] - x'beta`.

    The arguments are those of `Probit`.

    >>> Logit().kind
    'logit'
    """

    kind: Literal["logit"] = "logit"

    if TYPE_CHECKING:

        def __init__(self, *, fixed_cutpoints: Any = None, anchor: FixedPair = "first_last") -> None: ...

    def _link(self) -> Link:
        return Logistic()


class StudentT(LinkSpec):
    """Student-t errors: `P(y <= j) = T_df(cutpoint[j] - x'beta)`.

    Args:
        df: The degrees of freedom. The other arguments are those of `Probit`.

    >>> StudentT(3).df
    3.0
    """

    _positional = "df"

    kind: Literal["student_t"] = "student_t"
    # With heavier tails still, the cut-points of ordinary data are too many orders of magnitude apart.
    df: Annotated[float, Field(ge=0.5, le=1e9, description="a number from 0.5 to 1e9")] = 4.0

    if TYPE_CHECKING:

        def __init__(
            self, df: float = 4.0, *, fixed_cutpoints: Any = None, anchor: FixedPair = "first_last"
        ) -> None: ...

    def _link(self) -> Link:
        return Student(self.df)
