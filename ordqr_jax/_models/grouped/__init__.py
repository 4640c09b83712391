"""Group effects for any model of one outcome: integrated out where that is cheap, and otherwise sampled."""

from dataclasses import replace

from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Layout, Model, Spec
from ordqr_jax._models.grouped.integrated import MOST_EFFECTS, Integrated
from ordqr_jax._models.grouped.joint import Joint
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.model import Univariate


def build(spec: Spec, layout: Layout, prior: Prior) -> Model:
    """The specification's model with the layout's groups added, or an `InputError` if it takes none."""
    for present, what, remedy in [
        (prior.penalty, "a penalty", "Remove prior.penalty"),
        (layout.nominal_columns, "nominal terms", "Remove nominal"),
        (spec._flexible, "the flexible error law", "Remove model.error"),
        (layout.sandwich, "a survey design or robust intervals", "Remove those"),
    ]:
        if present:
            raise InputError(f"Group terms do not go with {what}. {remedy}, or the group terms.")
    without = prior.model_copy(update={"group_sd": None, "group_lkj": None})
    pooled = spec._build(replace(layout, groups=()), without)
    if not isinstance(pooled, Univariate):
        raise InputError(
            f"The {spec.kind} model takes no group terms. They go with quantile, probit, logit, student_t "
            "and cloglog models. Remove them, or change the model."
        )
    if prior.group_lkj and not any(group.correlated for group in layout.groups):
        raise InputError(
            "prior.group_lkj does not apply to this model, whose group effects have no correlations. Remove "
            "it, or write a term such as (1 + t | id)."
        )
    effects = sum(len(group.effects) for group in layout.groups)
    kind = Integrated if len(layout.groups) == 1 and effects <= MOST_EFFECTS else Joint
    return kind(layout, pooled, sd_scales_with_sigma=prior.group_sd is None)
