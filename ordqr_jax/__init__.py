"""Bayesian quantile regression and probit models for ordered outcomes.

Names load on first use, so that importing the package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ordqr_jax._api.example import anes96 as anes96
    from ordqr_jax._api.fitting import fit as fit
    from ordqr_jax._api.fitting import fit_arrays as fit_arrays

_MODULES = {
    "Borps": "_models.borps",
    "Composite": "_models.composite",
    "Fit": "_results.fit",
    "FitWarning": "_errors",
    "InputError": "_errors",
    "Logit": "_models.probit",
    "MultivariateProbit": "_models.multivariate",
    "Prior": "_models.prior",
    "Probit": "_models.probit",
    "Quantile": "_models.quantile",
    "Reading": "_data",
    "Sampler": "_engine.settings",
    "StudentT": "_models.probit",
    "anes96": "_api.example",
    "compare": "_results.comparison",
    "convert": "_api.conversion",
    "fit": "_api.fitting",
    "fit_arrays": "_api.fitting",
    "load": "_results.storage",
    "simulate": "_study",
    "study": "_study",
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
