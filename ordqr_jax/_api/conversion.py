"""A fit's draws under another identification of the same model."""

import pandas as pd

from ordqr_jax._errors import InputError
from ordqr_jax._models import build_model, parse_spec
from ordqr_jax._models.base import Spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.conversion import converted, convertible
from ordqr_jax._numerics.arrays import select
from ordqr_jax._results.fit import Fit


def convert(fit: Fit, model: Spec) -> pd.DataFrame:
    """The draws of `fit` as parameters of `model`, which may differ only in the cut-points that it fixes.

    There is a column for each parameter, and a row for each chain and draw (and quantile, if there are
    several). Each draw's latent scale is shifted and stretched, which changes no probability. The posterior
    is still that of the fit's own prior.

    Args:
        fit: A probit, logit, Student-t, cloglog or unpenalised quantile fit, without groups.
        model: The fit's model, with other `fixed_cutpoints` or another `anchor`.

    >>> import ordqr_jax as oq
    >>> fit = oq.fit("PID ~ selfLR", oq.anes96(), oq.Probit())
    >>> "sigma" in oq.convert(fit, oq.Probit(fixed_cutpoints=(0, 1)))
    True
    """
    if not isinstance(fit, Fit):
        raise InputError(f"convert takes a fit first, not a {type(fit).__name__}. Call convert(fit, model).")
    posterior, spec = fit._posterior, parse_spec(model)
    if posterior.design.groups:
        raise InputError("A fit with group terms cannot be converted. Fit the other model instead.")
    source = convertible(posterior.model)
    free = {"fixed_cutpoints", "anchor"}
    if spec.model_dump(exclude=free) != posterior.spec.model_dump(exclude=free):
        raise InputError(
            f"The fit is of {posterior.spec!r}, and {spec!r} is another model. "
            "Change only fixed_cutpoints and anchor, or fit that model."
        )
    target, draws = build_model(spec, source.layout, Prior()), posterior.run.draws
    x, flat = posterior.design.outcomes[0].x, draws.reshape(-1, draws.shape[-1])
    values = converted(source, convertible(target), select(posterior.batch.problem, 0), x, flat)
    index = pd.MultiIndex.from_product(
        [posterior.quantiles, *map(range, draws.shape[1:3])], names=["quantile", "chain", "draw"]
    )
    return pd.DataFrame(values, index if len(draws) > 1 else index.droplevel("quantile"), list(target.names))
