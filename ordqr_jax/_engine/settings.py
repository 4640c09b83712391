"""How to sample."""

from typing import Annotated, Literal

from pydantic import Field

from ordqr_jax._settings import Settings


class Sampler(Settings):
    """How to sample.

    Args:
        method: "auto", "gibbs" or a sampler's name.
        chains: The number of chains for each quantile.
        draws, warmup: For each chain. Left out, they take the method's defaults, and a fit that has not
            converged runs again for longer.
        precision: That of the work on each row. "auto" is float32, unless weights are too large for it.
        memory_gb: A fit whose draws would not fit in this is refused; the rest of its work is cut to fit.

    >>> Sampler("gibbs", draws=5000).chains
    4
    """

    _table = "sampler"
    _positional = "method"

    method: str = "auto"
    chains: Annotated[int, Field(ge=1, le=2**20, strict=True)] = 4
    draws: Annotated[int, Field(ge=4, le=2**30, strict=True)] | None = None
    warmup: Annotated[int, Field(ge=0, le=2**30, strict=True)] | None = None
    precision: Literal["auto", "float32", "float64"] = "auto"
    memory_gb: Annotated[float, Field(gt=0)] = 4.0
