"""The multivariate ordered probit (Jeliazkov, Graves and Kutzbach 2008)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._models.base import Layout, Method, Model, Spec
from ordqr_jax._models.fields import FixedCutpoints
from ordqr_jax._models.multivariate.model import Multivariate
from ordqr_jax._models.multivariate.rows import default_points
from ordqr_jax._models.prior import Prior, refuse_unused
from ordqr_jax._models.univariate.prior import scales_with_sigma
from ordqr_jax.kernels._correlation import Form, Structure

FixedPair = Literal["first_last", "first_second"]
# At four, Gibbs runs about as fast as the simulator. With more it is the quicker, to run and to compile.
_MOST_SIMULATED_OUTCOMES = 4


@dataclass(frozen=True)
class MultivariateProbitModel(Multivariate):
    @property
    def default_method(self) -> str | None:
        return "gibbs" if len(self.layout.outcomes) > _MOST_SIMULATED_OUTCOMES else None

    @property
    def methods(self) -> Mapping[str, Method]:
        from ordqr_jax._models.multivariate.gibbs import MultivariateGibbs

        return dict.fromkeys(
            ["gibbs", "inverse_wishart" if self.fixed else "correlation"], MultivariateGibbs()
        )

    @property
    def undefined(self) -> Mapping[str, str]:
        if self.fixed:
            return {
                "correlation": 'The sampler "correlation" keeps the variances at 1. '
                'Remove model.fixed_cutpoints, or use "inverse_wishart".'
            }
        return {
            "inverse_wishart": 'The sampler "inverse_wishart" needs two fixed cut-points for each outcome, '
            'so none can be binary. Give model.fixed_cutpoints, such as [0, 1], or use "correlation".'
        }


class MultivariateProbit(Spec):
    """Several ordered outcomes, each with its own formula and levels, whose normal errors are correlated.

    Outcome `k` is the bin between its cut-points that holds `x[k] @ beta[k] + error[k]`.

    Args:
        correlation: "unstructured", "exchangeable" (one for all pairs) or "toeplitz" (one for each distance
            in the list of formulas).
        zeros: Pairs of outcomes, by name, whose correlation is 0.
        fixed_cutpoints, anchor: As in `Probit`. Each outcome's variance is then free.
        ghk_points: How many points simulate each row's probability.

    >>> MultivariateProbit(zeros=[("a", "c")]).zeros
    (('a', 'c'),)
    """

    _several_outcomes = True
    _positional = "correlation"

    kind: Literal["multivariate_probit"] = "multivariate_probit"
    correlation: Form = "unstructured"
    zeros: Annotated[
        tuple[tuple[str, str], ...], Field(description='pairs of outcomes, as in [["a", "b"]]')
    ] = ()
    fixed_cutpoints: FixedCutpoints = None
    anchor: FixedPair = "first_last"
    ghk_points: Annotated[int, Field(ge=8, le=1024, strict=True)] | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            correlation: Form = "unstructured",
            *,
            zeros: Any = (),
            fixed_cutpoints: Any = None,
            anchor: FixedPair = "first_last",
            ghk_points: int | None = None,
        ) -> None: ...

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        if self.anchor != "first_last" and self.fixed_cutpoints is None:
            raise InputError("model.anchor says which two cut-points are fixed. Give fixed_cutpoints too.")
        if self.zeros and self.correlation != "unstructured":
            raise InputError(
                f"The {self.correlation} form sets every correlation. Remove it, or model.zeros."
            )
        if self.fixed_cutpoints and (self.zeros or self.correlation != "unstructured"):
            raise InputError(
                "With fixed_cutpoints the covariance is drawn whole, so it cannot be restricted. "
                "Remove model.fixed_cutpoints, or the restriction on the correlations."
            )
        return self

    def _build(self, layout: Layout, prior: Prior) -> Model:
        outcomes = layout.outcomes
        structure = Structure(
            len(outcomes), self.correlation, tuple(_places(pair, outcomes) for pair in self.zeros)
        )
        n_points = self.ghk_points or default_points(len(outcomes))
        if self.fixed_cutpoints is None:
            refuse_unused(prior, {"beta", "delta", "rho"})
            return MultivariateProbitModel(layout, structure, n_points)
        if 2 in layout.n_levels:
            raise InputError(
                f"{outcomes[layout.n_levels.index(2)]!r} is binary: it has one cut-point, so a second "
                "cannot be fixed and its variance would not be identified. Remove model.fixed_cutpoints, "
                "and every variance is 1."
            )
        refuse_unused(prior, {"beta", "delta", "sigma"})
        return MultivariateProbitModel(
            layout, structure, n_points, self.anchor, self.fixed_cutpoints, scales_with_sigma(prior)
        )


def _places(pair: tuple[str, str], outcomes: tuple[str, ...]) -> tuple[int, int]:
    for name in pair:
        if name not in outcomes:
            raise InputError(
                f"model.zeros names {name!r}, which is not an outcome. {suggestion(name, outcomes)}"
            )
    if pair[0] == pair[1]:
        raise InputError(f"model.zeros pairs {pair[0]!r} with itself. Give two different outcomes.")
    return outcomes.index(pair[0]), outcomes.index(pair[1])
