"""The models. To add one, write its module and list its specification in `KINDS`."""

from collections import Counter
from importlib import import_module
from typing import Any

from ordqr_jax._errors import InputError, suggestion
from ordqr_jax._models.base import Layout, Model, Spec
from ordqr_jax._models.prior import Prior

# Module and class, imported on demand so that a run pays for its own model alone.
KINDS = {
    "quantile": ("univariate.quantile", "Quantile"),
    "probit": ("univariate.probit", "Probit"),
    "logit": ("univariate.probit", "Logit"),
    "student_t": ("univariate.probit", "StudentT"),
    "cloglog": ("univariate.cloglog", "Cloglog"),
    "multivariate_probit": ("multivariate.spec", "MultivariateProbit"),
    "borps": ("relative.borps", "Borps"),
    "composite": ("relative.composite", "Composite"),
}


def parse_spec(table: Any) -> Spec:
    """The specification that a config's `model` table, or a kind's name, describes."""
    if isinstance(table, Spec):
        return table
    if isinstance(table, str):
        table = {"kind": table}
    elif isinstance(table, type) and issubclass(table, Spec):
        return table()  # type: ignore[call-arg]  # Each kind is its class's default.
    if not isinstance(table, dict):
        raise InputError(
            f"The model cannot be {table!r}. Give one such as Quantile(0.5), or a [model] table."
        )
    kind = str(table.get("kind", "quantile")).strip().lower()
    if kind not in KINDS:
        raise InputError(f"There is no model of kind {kind!r}. {suggestion(kind, KINDS)}")
    module, name = KINDS[kind]
    return getattr(import_module(f"{__name__}.{module}"), name)(**table | {"kind": kind})


def build_model(spec: Spec, layout: Layout, prior: Prior) -> Model:
    """The model for data of this layout, after the checks that every kind needs."""
    if spec._several_outcomes and len(layout.outcomes) < 2:
        raise InputError(f"The {spec.kind} model needs several outcomes. Give a list of formulas.")
    if not spec._several_outcomes and len(layout.outcomes) > 1:
        raise InputError(
            f"The {spec.kind} model takes one outcome. Give one formula, or use multivariate_probit."
        )
    if layout.groups:
        from ordqr_jax._models import grouped

        model = grouped.build(spec, layout, prior)
    else:
        model = spec._build(layout, prior)
    for part, columns in [("scale", layout.scale_columns), ("nominal", layout.nominal_columns)]:
        if columns and part not in model.blocks:
            raise InputError(
                f"This model takes no {part} terms. They go with quantile, probit, logit, student_t and "
                f"cloglog models without a penalty. Remove {part}, or change the model."
            )
    if layout.sandwich and not model.on_host:
        raise InputError(
            "This model takes no survey design or robust intervals. They go with quantile, probit, logit, "
            "student_t and cloglog models without a penalty or groups. Remove them, or change the model."
        )
    name, count = Counter(model.names).most_common(1)[0]
    if count > 1:
        raise InputError(f"Two parameters would be called {name!r}. Rename that column.")
    return model
