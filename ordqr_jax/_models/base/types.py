"""The kinds of array that models pass around.

A *position* is the unconstrained vector that samplers move. *Parameters* are the vector that users see.
Both are float64; only per-row work is in the problem's working precision.

A *problem* holds every number of a posterior: the data, the quantile and the prior. It is a named tuple whose
leaves have a leading batch axis, of length 1 where the batch shares the leaf. The engine removes that axis,
so a traced method sees one problem.
"""

from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from jaxtyping import Float

    from ordqr_jax._numerics.arrays import Array

    Position = Float[Array, "*points dimension"]
    Parameters = Float[Array, "*points parameters"]
    Scalar = Float[Array, "*points"]
else:
    # Naming JAX's arrays would import it.
    Position = Parameters = Scalar = Any

# Outside its family, a problem is only a tree of arrays. `P` stands for a family's own named tuple.
Problem = tuple[Any, ...]
P = TypeVar("P", bound=Problem)
