"""Pure MCMC transitions with BlackJAX's init/step protocol, one algorithm a module."""

from importlib import import_module
from types import ModuleType

from ordqr_jax.kernels._base import InverseGamma, Kernel, Normal
from ordqr_jax.kernels._scaled_normal import ScaledNormal

_MODULES = (
    "accept_reject",
    "borps_gibbs",
    "composite_gibbs",
    "independence",
    "multivariate_gibbs",
    "multivariate_wishart_gibbs",
    "penalty",
    "probit_albert_chib",
    "probit_free_variance",
    "probit_tailored",
    "quantile_gibbs",
    "quantile_gibbs_published",
    "quantile_panel_gibbs",
)
__all__ = ["InverseGamma", "Kernel", "Normal", "ScaledNormal", *_MODULES]


def __getattr__(name: str) -> ModuleType:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")
