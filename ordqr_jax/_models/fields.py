"""Settings that several models share."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from ordqr_jax._errors import InputError

MAX_QUANTILES = 1000
# Further out, one tail of the error is so long that a float32 likelihood can underflow.
MIN_QUANTILE = 1e-4


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str) else value


def _usable_levels(levels: tuple[float, ...]) -> tuple[float, ...]:
    if not 1 <= len(levels) <= MAX_QUANTILES:
        raise InputError(f"There are {len(levels)} quantile levels. Give from 1 to {MAX_QUANTILES}.")
    for level in levels:
        if not MIN_QUANTILE <= level <= 1 - MIN_QUANTILE:
            raise InputError(
                f"The quantile level {level:g} is out of range. "
                f"Give a fraction from {MIN_QUANTILE} to {1 - MIN_QUANTILE}, such as 0.25."
            )
        if levels.count(level) > 1:
            raise InputError(f"The quantile level {level:g} is given twice. Give each once.")
    return levels


def _increasing(pair: tuple[float, float] | None) -> tuple[float, float] | None:
    if pair is not None and pair[0] >= pair[1]:
        raise InputError(f"fixed_cutpoints is {list(pair)}. Give the lower cut-point first, as in [0, 3].")
    return pair


QuantileLevels = Annotated[
    tuple[float, ...],
    BeforeValidator(_listed),
    AfterValidator(_usable_levels),
    Field(description="a level between 0 and 1, or a list of them"),
]
FixedCutpoints = Annotated[
    tuple[float, float] | None, AfterValidator(_increasing), Field(description="two numbers, as in [0, 3]")
]
