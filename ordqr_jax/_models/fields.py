"""Settings that several models share."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from ordqr_jax._errors import InputError

MAX_QUANTILES = 1000
# Further out, one tail of the error is so long that a float32 likelihood can underflow.
MIN_QUANTILE = 1e-4


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str) else value


def _usable(given: tuple[float, ...]) -> tuple[float, ...]:
    if not 1 <= len(given) <= MAX_QUANTILES:
        raise InputError(f"There are {len(given):,} quantiles. Give from 1 to {MAX_QUANTILES:,}.")
    # Arithmetic leaves noise, such as the 0.30000000000000004 of np.arange.
    quantiles = tuple(round(p, 6) if abs(p - round(p, 6)) < 1e-12 else p for p in given)
    for p in quantiles:
        if not MIN_QUANTILE <= p <= 1 - MIN_QUANTILE:
            raise InputError(
                f"The quantile {p:g} is out of range. "
                f"Give a fraction from {MIN_QUANTILE} to {1 - MIN_QUANTILE}, such as 0.25."
            )
        if quantiles.count(p) > 1:
            raise InputError(f"The quantile {p:g} is given twice. Give each once.")
    return quantiles


def _increasing(pair: tuple[float, float] | None) -> tuple[float, float] | None:
    if pair is not None and pair[0] >= pair[1]:
        raise InputError(f"fixed_cutpoints is {list(pair)}. Give the lower cut-point first, as in [0, 3].")
    return pair


Quantiles = Annotated[
    tuple[float, ...],
    BeforeValidator(_listed),
    AfterValidator(_usable),
    Field(description="a fraction between 0 and 1, or a list of them"),
]
FixedCutpoints = Annotated[
    tuple[float, float] | None, AfterValidator(_increasing), Field(description="two numbers, as in [0, 3]")
]
