"""The samplers by name, and how long they run. Only those that are asked for are imported."""

from __future__ import annotations

import numpy as np

from ordqr_jax._engine.methods.independence import Independence
from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Method, Model

INDEPENDENCE = Independence()


def find_method(model: Model, name: str) -> Method:
    """The sampler of that name. "auto" gives the model's default, or else the one that is tried first."""
    name = (model.default_method or "independence") if name == "auto" else name
    if name in ("independence", "stand_in"):
        return INDEPENDENCE
    from ordqr_jax._engine.methods.hamiltonian import Hmc, Nuts

    methods = {"hmc": Hmc(), "nuts": Nuts(), **model.methods}
    if name not in methods:
        choices = ", ".join(["auto", "stand_in", "independence", *methods])
        raise InputError(
            model.undefined.get(name) or f"This model has no sampler {name!r}. The choices are: {choices}."
        )
    return methods[name]


def default_draws(method: Method, model: Model, chains: int) -> int:
    """The method's own number, cut to as little as an eighth where hundreds of chains make up for it."""
    draws = method.default_draws(model)
    return int(np.clip(draws * 512 // chains, draws // 8, draws))
