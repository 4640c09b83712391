"""What the work on tiles is made of, whether NumPy or a compiled program does it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ordqr_jax._numerics.cores import n_cores, on_cores, one_blas_thread

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Float

_TILES_IN_FLIGHT = 8


class Draws(NamedTuple):
    """Parameters at one quantile, which is NaN for a model without."""

    parameters: Float[np.ndarray, "draws parameters"]
    # A scalar, on the host or traced.
    quantile: Any


def on_every_core(work: Callable[[int], Any], starts: Sequence[int]) -> Iterator[Any]:
    """`work` of each start in turn, with only a few results waiting at any time."""
    in_flight = _TILES_IN_FLIGHT * n_cores()
    for first in range(0, len(starts), in_flight):
        with one_blas_thread():
            results = on_cores(work, starts[first : first + in_flight])
        yield from results


def n_rows(rows: Any) -> int:
    return n_rows(rows[0]) if isinstance(rows, tuple) else len(rows)


def cut(rows: Any, chosen: Any) -> Any:
    return tuple(cut(part, chosen) for part in rows) if isinstance(rows, tuple) else rows[chosen]
