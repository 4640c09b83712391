"""The covariance of the group effects: its coordinates and its prior.

The effects of all groupings share one block diagonal covariance. Each sd is half-normal, and each block of
correlations has the LKJ law (Lewandowski, Kurowicka and Joe 2009). The coordinates are one for each sd, and
then the inverse tanh of each partial correlation.

The data cannot tell sds below some small size from 0, so a log sd would have a long flat tail. Instead
`sd = unit * sinh(width * ramp(coordinate))`, which is like a logarithm above `unit`, linear below it, and
falls to 0 as fast as a normal density does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Data, GroupLayout
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.arrays import join, larger, namespace, running_total, smaller

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    Coordinates = Float[Array, "*points coordinates"]

# The default prior's scale, in error sds for each sd of the effect's column, and its LKJ shape.
DEFAULT_SD, DEFAULT_LKJ = 5.0, 2.0
_FIRST_SD = 0.7


class Spreads(NamedTuple):
    """The numbers that one problem's covariance needs. Sds are in the units of each effect's column."""

    # About the standard error of one group's effect, and how well all the groups know an sd below it.
    unit: Float[Array, " effects"]
    width: Float[Array, " effects"]
    first_sd: Float[Array, " effects"]
    sd_scale: Float[Array, " effects"]
    lkj: Float[Array, " 1"]
    log_prior_constant: Float[Array, ""]
    # 1 for each of the priors on the sds and on the correlations that is a default.
    is_default: Float[Array, " 2"]


@dataclass(frozen=True)
class Covariance:
    groups: tuple[GroupLayout, ...]

    @cached_property
    def parts(self) -> list[slice]:
        """Where each grouping's effects lie among all of them."""
        return [slice(*ends) for ends in pairwise([0, *accumulate(len(g.effects) for g in self.groups)])]

    @property
    def size(self) -> int:
        return self.parts[-1].stop

    @cached_property
    def _pairs(self) -> np.ndarray:
        """For each correlation: its two effects, and how many effects of their grouping follow the first."""
        found = [
            (first, second, part.stop - 1 - first)
            for group, part in zip(self.groups, self.parts, strict=True)
            for first, second in combinations(range(part.start, part.stop), 2)
            if group.correlated
        ]
        return np.array(found, int).reshape(-1, 3).T

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        effects = [(group.name, effect) for group in self.groups for effect in group.effects]
        return {
            "sd": tuple(f"sd[{name}:{effect}]" for name, effect in effects),
            "cor": tuple(f"cor[{':'.join(effects[i])},{effects[j][1]}]" for i, j, _ in self._pairs.T),
        }

    @property
    def dimension(self) -> int:
        return self.size + self._pairs.shape[1]

    def spreads(self, data: Data, prior: Prior, error_sd: Float[np.ndarray, " quantiles"]) -> Spreads:
        """For a batch of problems."""
        columns, shares = data.x[0][..., -self.size :], data.weights / data.weights.sum(axis=1, keepdims=True)
        means = (shares[:, None] @ columns)[:, 0]
        variances = (shares[:, None] @ (columns - means[:, None]) ** 2)[:, 0]
        is_constant = variances <= 1e-20 * means**2
        typical, counts = 1 / np.sqrt(means**2 + variances), np.empty(self.size)
        widest = typical.copy()
        for group, part, codes in zip(self.groups, self.parts, data.groups, strict=True):
            counts[part] = codes.max() + 1
            if "Intercept" in group.effects:
                # A slope then acts through its column's variation, and the intercept is its value at 0.
                inverse = np.where(is_constant, 0, 1 / np.maximum(variances, 1e-300))[:, part]
                at_zero = 1 + (means[:, part] ** 2 * inverse).sum(axis=1, keepdims=True)
                widest[:, part] = np.sqrt(np.where(is_constant[:, part], at_zero, inverse))
        error_sd = error_sd[:, None]
        sd_scale = DEFAULT_SD * error_sd * widest if prior.group_sd is None else self._stated(prior.group_sd)
        lkj = np.array([[prior.group_lkj or DEFAULT_LKJ]])
        beta_constants = [math.lgamma(b + 0.5) - math.lgamma(b) for b in self._beta_shapes(lkj[0])]
        leaves: Any = (
            error_sd * widest * np.sqrt(counts / data.weights.sum(axis=1, keepdims=True)),
            0.7 * (2 / counts[None]) ** 0.25,
            np.minimum(_FIRST_SD * error_sd * typical, sd_scale),
            sd_scale,
            lkj,
            np.log(math.sqrt(2 / math.pi) / sd_scale).sum(axis=1)
            + sum(constant - math.log(math.pi) / 2 for constant in beta_constants),
            np.array([[prior.group_sd is None, prior.group_lkj is None]], float),
        )
        return Spreads(*leaves)

    def _stated(self, scales: Any) -> np.ndarray:
        if np.shape(scales) not in [(), (self.size,)]:
            raise InputError(
                f"prior.group_sd has {np.size(scales)} entries. Give one number, or one for each of: "
                f"{', '.join(self.blocks['sd'])}."
            )
        return np.ones((1, self.size)) * scales

    def _beta_shapes(self, lkj: Any) -> Any:
        """Under the LKJ law each partial correlation has a symmetric beta law of its own."""
        return lkj + (self._pairs[2] - 1) / 2

    # Coordinates.

    def sds(self, spreads: Spreads, coordinates: Coordinates) -> Array:
        return spreads.unit * namespace(coordinates).sinh(
            spreads.width * _ramp(coordinates[..., : self.size])
        )

    def _lower(self, values: Array) -> Array:
        """A matrix with one value for each correlation below its diagonal."""
        first, second, _ = self._pairs
        index = np.zeros((self.size, self.size), int)
        index[second, first] = 1 + np.arange(len(first))
        return join(np.zeros(1), values)[..., index]

    def _correlation_root(self, coordinates: Coordinates) -> Array:
        xp, angles = namespace(coordinates), self._lower(coordinates[..., self.size :])
        log_shares = _log_sech(angles)
        return (xp.tanh(angles) + np.eye(self.size)) * xp.exp(running_total(log_shares) - log_shares)

    def root(self, spreads: Spreads, coordinates: Coordinates) -> Float[Array, "*points effects effects"]:
        """The lower Cholesky factor of the covariance."""
        return self.sds(spreads, coordinates)[..., None] * self._correlation_root(coordinates)

    def correlations(self, coordinates: Coordinates) -> Array:
        root = self._correlation_root(coordinates)
        return (root[..., self._pairs[0], :] * root[..., self._pairs[1], :]).sum(axis=-1)

    def correlation_matrix(self, correlations: Array) -> Array:
        lower = self._lower(correlations)
        return lower + lower.mT + np.eye(self.size)

    def correlation_factor(self, correlations: Array) -> Array:
        """The lower Cholesky factor, even if rounding has made a correlation 1."""
        return namespace(correlations).linalg.cholesky(self.correlation_matrix(correlations * (1 - 1e-12)))

    def correlations_in(self, matrix: Array) -> Array:
        return matrix[..., self._pairs[1], self._pairs[0]]

    def coordinates(self, spreads: Spreads, sds: Array, correlations: Array) -> Coordinates:
        xp = namespace(sds, correlations, spreads.unit)
        ramp = larger(xp.arcsinh(sds / spreads.unit) / spreads.width, 1e-300)
        of_sds = larger(ramp, 1) - xp.sqrt(1 - 2 * xp.log(smaller(ramp, 1)))
        root = self.correlation_factor(correlations)
        # What is left of a row's unit length after each of its entries.
        left = xp.flip(running_total(xp.flip(root**2, -1)), -1) - root**2
        return join(of_sds, xp.arcsinh(self.correlations_in(root) / xp.sqrt(self.correlations_in(left))))

    def smoothed(self, spreads: Spreads, coordinates: Coordinates) -> Coordinates:
        """Log variances and inverse tanh correlations of the groups' effects plus their errors.

        The log likelihood is nearly quadratic in these, even where an sd is near 0.
        """
        ratios = self.sds(spreads, coordinates) / spreads.unit
        shares = ratios / np.sqrt(1 + ratios**2)
        correlations = (
            self.correlations(coordinates) * shares[..., self._pairs[0]] * shares[..., self._pairs[1]]
        )
        return join(np.log1p(ratios**2), np.arctanh(correlations))

    # The prior. The sds are in units of the error's scale, and `sigma` turns them into those of their prior.

    def log_kernels(self, spreads: Spreads, coordinates: Coordinates, sigma: Any) -> tuple[Array, Array]:
        """Of the sds and of the correlations, without constants or Jacobians."""
        of_sds = -((sigma * self.sds(spreads, coordinates) / spreads.sd_scale) ** 2).sum(axis=-1) / 2
        return of_sds, (2 * (spreads.lkj - 1) * _log_sech(coordinates[..., self.size :])).sum(axis=-1)

    def log_prior(self, spreads: Spreads, coordinates: Coordinates, sigma: Any) -> Array:
        xp, own = namespace(coordinates), coordinates[..., : self.size]
        below = smaller(own, 0)
        slopes = xp.log(sigma * spreads.unit * spreads.width) - _log_sech(spreads.width * _ramp(own))
        jacobian = (slopes + xp.log1p(-below) + below - below**2 / 2).sum(axis=-1)
        angles = 2 * self._beta_shapes(spreads.lkj) * _log_sech(coordinates[..., self.size :])
        of_sds = self.log_kernels(spreads, coordinates, sigma)[0]
        return of_sds + jacobian + angles.sum(axis=-1) + spreads.log_prior_constant

    def sample(self, key: Array, spreads: Spreads) -> tuple[Array, Array]:
        """Sds and correlations from the prior."""
        import jax
        import jax.numpy as jnp

        sd_key, correlation_key = jax.random.split(key)
        sds, shapes = (
            spreads.sd_scale * abs(jax.random.normal(sd_key, (self.size,))),
            self._beta_shapes(spreads.lkj),
        )
        log_gammas = jax.random.loggamma(correlation_key, jnp.stack([shapes, shapes]))
        return sds, self.correlations(join(sds, (log_gammas[0] - log_gammas[1]) / 2))


def _ramp(x: Array) -> Array:
    below = smaller(x, 0)
    return namespace(x).exp(below - below**2 / 2) + (x - below)


def _log_sech(x: Array) -> Array:
    return math.log(2) - namespace(x).logaddexp(x, -x)
