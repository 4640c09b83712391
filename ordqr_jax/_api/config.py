"""The config of one fit, which `ordqr run` reads and `ordqr fit` builds from its flags."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ordqr_jax._data import Reading, Survey
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models import parse_spec
from ordqr_jax._models.base import Spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._results.computed.changes import Effect
from ordqr_jax._settings import Settings


def _named_once(effects: tuple[Effect, ...]) -> tuple[Effect, ...]:
    names = [effect.name for effect in effects]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two effects are called {repeated[0]!r}. Give each its own name.")
    return effects


class Config(Settings):
    data: str = Field(description="the path of a file, relative to the config")
    formula: str | tuple[str, ...] = Field(description='text such as "y ~ x1 + x2", or a list of such')
    levels: list[Any] | dict[str, list[Any]] | None = Field(
        None, description="a list, from lowest to highest"
    )
    weights: str | None = Field(None, description="the name of a column")
    scale: str | None = Field(None, description='text such as "~ a + b"')
    nominal: str | None = Field(None, description='text such as "~ a"')
    survey: Survey | None = None
    robust: bool = Field(False, strict=True, description="true or false")
    seed: int = Field(0, ge=0, lt=2**63, strict=True, description="a whole number, 0 or more")
    evidence: Literal["bridge", "chib"] = "bridge"
    bootstrap: int | None = Field(None, strict=True, description="a number of resamples, such as 100")
    group_effects: bool | None = Field(None, strict=True, description="true or false")
    model: Annotated[Spec, BeforeValidator(parse_spec)] = Field(default_factory=lambda: parse_spec({}))
    prior: Prior = Field(default_factory=Prior)
    sampler: Sampler = Field(default_factory=Sampler)
    reading: Reading = Field(default_factory=Reading)
    effects: Annotated[tuple[Effect, ...], AfterValidator(_named_once)] | Literal["all"] = Field(
        (), description='[[effects]] tables, or "all" for every covariate'
    )
