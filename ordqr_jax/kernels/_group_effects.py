"""Normal group effects in a weighted regression, and their covariance.

A group's effects are `root @ standard`, where `root` is the lower Cholesky factor of their covariance and
`standard` is standard normal. Groups and rows lie along the last axis, so that the work is elementwise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ordqr_jax.distributions import gig
from ordqr_jax.kernels import _wishart
from ordqr_jax.kernels._base import Normal, matmul
from ordqr_jax.kernels._linalg import cholesky, solve_lower, solve_lower_transposed

Rows = Float[Array, " rows"]
Root = Float[Array, "effects effects"]
Effects = Float[Array, "effects groups"]


class GroupPrior(NamedTuple):
    """Each effect's sd is half-normal with scale `sd_scale`, which is one number or one for each effect.

    With `lkj` the correlation matrix `R` has density proportional to `det(R) ** (lkj - 1)`. Without it, the
    effects are independent.
    """

    sd_scale: ArrayLike
    lkj: ArrayLike | None = None


class Regression(NamedTuple):
    """`response ~ Normal(change of beta @ x + the group's effects @ covariates, 1 / weights)`."""

    x: Float[Array, "columns rows"]
    covariates: Float[Array, "effects rows"]
    group: Int[Array, " rows"]
    response: Rows
    weights: Rows


def draw_coefficients(
    key: Array, regression: Regression, prior: Normal, root: Root, n_groups: int
) -> tuple[Float[Array, " columns"], Effects]:
    """The change of beta with the effects integrated out, and then the standard effects given it."""
    beta_key, effects_key = jax.random.split(key)
    x, covariates, group, response, weights = regression
    size, loadings = len(root), matmul(root.T, covariates)
    columns = jnp.concatenate([x, response[None]])
    products = (weights * loadings)[:, None] * jnp.concatenate([loadings, columns])
    sums = jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(products, -1, 0), group, n_groups), 0, -1)
    factors = _cholesky_each(sums[:, :size] + jnp.eye(size, dtype=x.dtype)[..., None])
    # Each column, and the response, is regressed on the effects' covariates within each group.
    slopes = _solve_transposed_each(factors, _solve_each(factors, sums[:, size:]))
    residuals = columns - (loadings[:, None] * slopes[..., group]).sum(axis=0)
    # This is a sum of squares. Woodbury's formula is a difference, which cancels in a large group.
    gram = matmul(residuals * weights, residuals.T) + jnp.einsum(
        "eag,ebg->ab", slopes, slopes, precision="highest"
    )
    change = _draw_normal(
        beta_key, gram[:-1, :-1] + prior.precision, gram[:-1, -1] + matmul(prior.precision, prior.mean)
    )
    noise = jax.random.normal(effects_key, (size, n_groups), x.dtype)
    mean = slopes[:, -1] - (change[:, None] * slopes[:, :-1]).sum(axis=1)
    return change, mean + _solve_transposed_each(factors, noise)


def move_root_given_standard(
    key: Array, regression: Regression, standard: Effects, root: Root, prior: GroupPrior
) -> tuple[Root, Effects]:
    """A new root, which carries the effects with it, and those effects. `response` has `x @ beta` removed.

    The entries of the root are regression coefficients. If they may take either sign, the half-normal is a
    normal prior on them, times a factor that is 1 for independent effects and else enters by Metropolis.
    """
    draw_key, accept_key = jax.random.split(key)
    size = len(root)
    row, column = np.diag_indices(size) if prior.lkj is None else np.tril_indices(size)
    design = regression.covariates[row] * standard[:, regression.group][column]
    weighted = design * regression.weights
    precision = matmul(weighted, design.T) + jnp.diag(_sd_scales(prior, size)[row] ** -2)
    entries = _draw_normal(draw_key, precision, matmul(weighted, regression.response))
    proposal = jnp.zeros_like(root).at[row, column].set(entries)

    def log_factor(root: Root) -> Array:
        log_sds, log_shares = _log_sds_and_shares(root)
        if prior.lkj is None:
            return 0 * log_sds.sum()
        place = jnp.arange(size, dtype=root.dtype)
        return jnp.sum((size - place + 2 * prior.lkj - 2) * log_shares - place * log_sds)

    root = jnp.where(_accepts(accept_key, log_factor(proposal) - log_factor(root)), proposal, root)
    return root * jnp.sign(jnp.diag(root)), matmul(root, standard)


def move_root_given_effects(
    key: Array, effects: Effects, root: Root, prior: GroupPrior
) -> tuple[Root, Array]:
    """A new root for the same effects, and whether it moved.

    Independent variances are GIG. A full covariance is proposed from an inverse Wishart.
    """
    size, n_groups = effects.shape
    scales = _sd_scales(prior, size)
    if prior.lkj is None:
        variances = gig.sample(key, (1 - n_groups) / 2, (effects**2).sum(axis=1), scales**-2)
        return jnp.diag(jnp.sqrt(variances)), jnp.array(True)
    draw_key, accept_key = jax.random.split(key)
    law = _wishart.InverseWishart(jnp.asarray(n_groups - 1, root.dtype), matmul(effects, effects.T))
    proposal, power = cholesky(_wishart.sample(draw_key, law)), jnp.asarray(prior.lkj) - 1 + size / 2

    def log_weight(root: Root) -> Array:
        log_determinant = 2 * _log_sds_and_shares(root)[1].sum()
        return power * log_determinant - jnp.sum((root / scales[:, None]) ** 2) / 2

    accepted = _accepts(accept_key, log_weight(proposal) - log_weight(root))
    return jnp.where(accepted, proposal, root), accepted


def _sd_scales(prior: GroupPrior, size: int) -> Float[Array, " effects"]:
    return jnp.broadcast_to(prior.sd_scale, (size,))


def _log_sds_and_shares(root: Root) -> tuple[Array, Array]:
    """The logs of the sds, and of the diagonal of the correlation matrix's Cholesky factor."""
    log_sds = jnp.log((root**2).sum(axis=1)) / 2
    return log_sds, jnp.log(jnp.abs(jnp.diag(root))) - log_sds


def _accepts(key: Array, log_ratio: Array) -> Bool[Array, ""]:
    """Metropolis's decision. A proposal that rounding has spoilt gives NaN, and so is refused."""
    return -jax.random.exponential(key, dtype=log_ratio.dtype) <= log_ratio


def _draw_normal(key: Array, precision: Array, score: Array) -> Array:
    """A draw with this precision, whose mean is `inverse(precision) @ score`."""
    factor = cholesky(precision)
    noise = jax.random.normal(key, score.shape, score.dtype)
    return solve_lower_transposed(factor, solve_lower(factor, score) + noise)


# A library call for each group's tiny matrix would cost far more than the arithmetic, which is written out.
def _cholesky_each(
    matrices: Float[Array, "effects effects groups"],
) -> Float[Array, "effects effects groups"]:
    """For matrices that exceed the identity, so that only rounding could make a pivot less than 1."""
    columns = []
    for k in range(len(matrices)):
        pivot = jnp.sqrt(jnp.maximum(matrices[k, k], 1))
        columns.append((matrices[k] / pivot).at[k].set(pivot).at[:k].set(0))
        matrices -= columns[k][:, None] * columns[k]
    return jnp.stack(columns, axis=1)


def _solve_each(factors: Array, values: Array) -> Array:
    solved: list[Array] = []
    for k, value in enumerate(values):
        solved.append((value - sum(factors[k, j] * solved[j] for j in range(k))) / factors[k, k])
    return jnp.stack(solved)


def _solve_transposed_each(factors: Array, values: Array) -> Array:
    return _solve_each(factors.swapaxes(0, 1)[::-1, ::-1], values[::-1])[::-1]
