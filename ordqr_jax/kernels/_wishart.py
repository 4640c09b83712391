"""The inverse Wishart distribution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from jaxtyping import Array, Float

from ordqr_jax.distributions import gig
from ordqr_jax.kernels._base import matmul

Matrix = Float[Array, "size size"]


class InverseWishart(NamedTuple):
    """Its density is proportional to `det(S) ** (-(df + size + 1) / 2) * exp(-trace(scale / S) / 2)`."""

    df: Float[Array, ""]
    scale: Matrix


def updated(prior: InverseWishart, n_rows: int, scatter: Matrix) -> InverseWishart:
    """The posterior after normal errors whose outer products sum to `scatter`."""
    return InverseWishart(prior.df + n_rows, prior.scale + scatter)


def sample(key: Array, law: InverseWishart) -> Matrix:
    """One draw, by Bartlett's decomposition."""
    size, dtype = len(law.scale), law.scale.dtype
    diagonal_key, lower_key = jax.random.split(key)
    chi_squares = gig.sample(diagonal_key, (law.df - jnp.arange(size)).astype(dtype) / 2, 0, 1)
    bartlett = jnp.tril(jax.random.normal(lower_key, (size, size), dtype), -1) + jnp.diag(
        jnp.sqrt(chi_squares)
    )
    root = solve_triangular(bartlett, jnp.linalg.cholesky(law.scale).T, lower=True)
    return matmul(root.T, root)


def log_density(covariance: Matrix, law: InverseWishart) -> Float[Array, ""]:
    """Normalised, over the entries on and below the diagonal."""
    size = len(covariance)
    root = jnp.linalg.cholesky(covariance)
    ratio = solve_triangular(root, jnp.linalg.cholesky(law.scale), lower=True)
    constant = law.df * size / 2 * float(np.log(2)) + multigammaln(law.df / 2, size)
    log_determinants = law.df * jnp.log(jnp.diag(ratio)).sum() - (size + 1) * jnp.log(jnp.diag(root)).sum()
    return log_determinants - (ratio**2).sum() / 2 - constant
