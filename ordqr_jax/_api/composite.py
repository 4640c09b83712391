"""One call that compares composite models with different numbers of quantiles."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ordqr_jax._api.fitting import fit
from ordqr_jax._errors import InputError
from ordqr_jax._models.relative.composite import Composite
from ordqr_jax._results.computed.selection import selection_table


def compare_n_quantiles(
    formula: str, data: Any, n_quantiles: Iterable[int] = (1, 3, 5, 7, 9), **options: Any
) -> pd.DataFrame:
    """Fit `Composite(K)` for each K, and compare them.

    Args:
        formula, data: As in `fit`.
        n_quantiles: The values of K.
        options: The other arguments of `fit`, but for `model`.

    Returns:
        One row for each K and covariate. The columns summarise `ratio[x]` and say whether the covariate is
        `selected`. `dic` and `converged` are those of the whole fit.

    >>> import ordqr_jax as oq
    >>> oq.compare_n_quantiles("vote ~ selfLR", oq.anes96()[:100], [1])["selected"].to_dict()
    {(1, 'selfLR'): True}
    """
    sizes = list(n_quantiles) if isinstance(n_quantiles, Iterable) else [n_quantiles]
    specs = {spec.n_quantiles: spec for spec in map(Composite, sizes)}
    if not specs or "model" in options:
        raise InputError("Give the models to compare as a list of K alone, such as n_quantiles=[1, 3, 5].")
    tables = {}
    for size, spec in specs.items():
        result = fit(formula, data, spec, **options)
        blocks = result._posterior.model.blocks
        table = result.summary().loc[
            list(blocks["ratio"]), ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]
        ]
        tables[size] = pd.DataFrame(table.set_axis(list(blocks["beta"]))).assign(
            selected=selection_table(result._posterior).iloc[0],
            dic=result.dic()["dic"].item(),
            converged=result.converged,
        )
    return pd.concat(tables, names=["n_quantiles", "covariate"])
