"""The numbers of a BORPS or composite posterior."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ordqr_jax._likelihood.rows import Rows
from ordqr_jax._models.base import Scalar
from ordqr_jax._models.penalty.shrinkage import Shrinkage
from ordqr_jax.kernels import _free_cutpoints as free
from ordqr_jax.kernels._base import Normal


class Problem(NamedTuple):
    rows: Rows
    # Centred and scaled rows in the data's order, for Gibbs samplers; otherwise None.
    x: Float[Array, "rows columns"] | None
    y: Int[Array, " rows"] | None
    quantile: Scalar
    error_sd: Scalar
    centre: Float[Array, " columns"]
    basis: Float[Array, "columns columns"]
    inverse_basis: Float[Array, "columns columns"]
    counts: Float[Array, " levels"]
    # One of these two is None. All priors are for the centred and scaled covariates.
    beta_prior: Normal | None
    shrinkage: Shrinkage | None
    cutpoint_prior: free.CutpointPrior
