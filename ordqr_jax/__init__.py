"""Bayesian quantile regression and probit models for ordered outcomes.

Names load on first use, so that importing the package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ordqr_jax._api.composite import compare_n_quantiles as compare_n_quantiles
    from ordqr_jax._api.conversion import convert as convert
    from ordqr_jax._api.example import anes96 as anes96
    from ordqr_jax._api.fitting import fit as fit
    from ordqr_jax._api.fitting import fit_arrays as fit_arrays
    from ordqr_jax._data import Reading as Reading
    from ordqr_jax._data import Survey as Survey
    from ordqr_jax._engine.settings import Sampler as Sampler
    from ordqr_jax._errors import FitWarning as FitWarning
    from ordqr_jax._errors import InputError as InputError
    from ordqr_jax._models.multivariate.spec import MultivariateProbit as MultivariateProbit
    from ordqr_jax._models.prior import Prior as Prior
    from ordqr_jax._models.relative.borps import Borps as Borps
    from ordqr_jax._models.relative.composite import Composite as Composite
    from ordqr_jax._models.univariate.cloglog import Cloglog as Cloglog
    from ordqr_jax._models.univariate.probit import Logit as Logit
    from ordqr_jax._models.univariate.probit import Probit as Probit
    from ordqr_jax._models.univariate.probit import StudentT as StudentT
    from ordqr_jax._models.univariate.quantile import Quantile as Quantile
    from ordqr_jax._results.comparison import compare as compare
    from ordqr_jax._results.fit import Fit as Fit
    from ordqr_jax._results.fit import load as load
    from ordqr_jax._results.paper import table as table
    from ordqr_jax._study import simulate as simulate
    from ordqr_jax._study import study as study

_MODULES = {
    "Borps": "_models.relative.borps",
    "Cloglog": "_models.univariate.cloglog",
    "Composite": "_models.relative.composite",
    "Fit": "_results.fit",
    "FitWarning": "_errors",
    "InputError": "_errors",
    "Logit": "_models.univariate.probit",
    "MultivariateProbit": "_models.multivariate.spec",
    "Prior": "_models.prior",
    "Probit": "_models.univariate.probit",
    "Quantile": "_models.univariate.quantile",
    "Reading": "_data",
    "Sampler": "_engine.settings",
    "StudentT": "_models.univariate.probit",
    "Survey": "_data",
    "anes96": "_api.example",
    "compare": "_results.comparison",
    "compare_n_quantiles": "_api.composite",
    "convert": "_api.conversion",
    "fit": "_api.fitting",
    "fit_arrays": "_api.fitting",
    "load": "_results.fit",
    "simulate": "_study",
    "study": "_study",
    "table": "_results.paper",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    if name in ("bqror", "distributions", "kernels", "numpyro"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
