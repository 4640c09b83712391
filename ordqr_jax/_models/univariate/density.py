"""The prior and the likelihood of a model with one outcome, as functions of its position."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ordqr_jax._models.univariate.position import NO_EXTRAS, Coordinates
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax._numerics.arrays import namespace
from ordqr_jax._numerics.laws import (
    Normal,
    log_inverse_gamma_density,
    normal_exponent,
)

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray

    from ordqr_jax._models.base import Parameters, Position, Scalar
    from ordqr_jax._numerics.arrays import Array

# How many times as strongly as its level's rows a gap is held once it has closed.
_STIFFNESS = 16.0


@dataclass(frozen=True)
class UnivariateDensity(Coordinates):
    weighs_prior: ClassVar[bool] = True

    def _log_priors(self, problem: Problem, position: Position) -> tuple[Scalar, Scalar, Any, Any]:
        """Of u, of delta and of log sigma, without the normal priors' constants; and the frame's Jacobian."""
        u, delta, log_sigma, log_jacobian = self._plain(problem, position)
        white, sigma = self._whitened(problem, u, log_sigma)
        of_beta, of_delta = (
            normal_exponent(white, problem.beta_prior),
            normal_exponent(delta, problem.delta_prior),
        )
        if self.scaled_prior:
            # The Jacobian is the error's width to the power of the number of columns.
            width = sigma * namespace(u).exp(log_jacobian / self.n_columns)
            of_beta = of_beta / width**2 - log_jacobian
        elif self.fixed:
            of_beta = of_beta + self.n_columns * log_sigma
        if not self.fixed:
            return of_beta, of_delta, 0.0, log_jacobian
        power = self.link.prior_power
        of_sigma = log_inverse_gamma_density(power * log_sigma, problem.sigma_prior) + np.log(power)
        return of_beta, of_delta, of_sigma, log_jacobian

    def _extras_in_units(self, problem: Problem, position: Position, log_jacobian: Any) -> tuple[Array, Any]:
        """The extras in the units of their prior, and the log of the product of those units."""
        if not (self.is_framed and self.layout.nominal_columns):
            return self._extras(position), 0.0
        log_units = log_jacobian[..., None] / self.n_columns * problem.extras.in_widths
        return self._extras(position) * namespace(position).exp(-log_units), log_units.sum(axis=-1)

    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        total = sum(parts := self._log_priors(problem, position)) + problem.log_prior_constant
        if self.extra_blocks:
            extras, log_units = self._extras_in_units(problem, position, parts[-1])
            total = total + normal_exponent(extras, problem.extras.prior) - log_units
        if problem.corners is None:
            return total
        xp, point = namespace(position), self.point(problem, position)
        slopes = xp.diff(point.nominal.reshape(*position.shape[:-1], -1, self.n_levels - 1))
        overlap = (problem.corners @ slopes).max(axis=-2) / xp.diff(point.cutpoints) - 1
        # The density is 0 where cut-points cross. This gives it a gradient there, which turns HMC back.
        spring = _STIFFNESS * (problem.counts[..., 1:-1] + 1) * xp.maximum(overlap, 0) ** 2 / 2
        return total - spring.sum(axis=-1) + xp.where((overlap < 0).all(axis=-1), 0, -np.inf)

    def default_log_prior(self, problem: Problem, position: Position) -> Scalar:
        (*parts, log_jacobian), extras = self._log_priors(problem, position), problem.extras
        # A flat prior is flat in the frame, where the coefficients say nothing of the scale or the shape.
        parts[0] = parts[0] + log_jacobian
        total = sum(problem.is_default[..., i] * part for i, part in enumerate(parts))
        in_units = self._extras_in_units(problem, position, log_jacobian)[0]
        return total + normal_exponent(in_units * extras.is_default, extras.prior)

    def unscaled_log_prior(self, problem: Problem, position: Position) -> Scalar | None:
        if self.scaled_prior or not (self.fixed or self.is_framed):
            return None
        # The coefficients' prior as it is, less what it would be if the error's width stayed at its mean.
        sets_width = np.arange(position.shape[-1]) >= self.n_columns + self.n_delta
        held = namespace(position).where(sets_width, position.mean(axis=0), position)
        moving, still = (self._log_priors(problem, at) for at in (position, held))
        return moving[0] + moving[-1] - still[0] - still[-1]

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        return self.likelihood.total(problem.rows, problem.quantile, self.point(problem, position))

    def log_likelihoods(self, problem: Problem, positions: Array) -> Array:
        return self.likelihood.totals(problem.rows, problem.quantile, self.point(problem, positions))

    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        import jax
        import jax.numpy as jnp

        def noise(key: PRNGKeyArray, prior: Normal) -> Array:
            root = jnp.linalg.cholesky(prior.precision)
            return jnp.linalg.solve(root.T, jax.random.normal(key, prior.mean.shape))

        keys, (shape, scale), sigma = jax.random.split(key, 4), problem.sigma_prior, jnp.ones(())
        if self.fixed:
            sigma = (scale / jax.random.gamma(keys[0], shape)) ** (1 / self.link.prior_power)
        delta = problem.delta_prior.mean + noise(keys[2], problem.delta_prior)
        extras = noise(keys[3], problem.extras.prior) if self.extra_blocks else NO_EXTRAS
        unit = sigma * jnp.exp(frame[0]) if (frame := self._frame(problem, extras)) else sigma
        white = problem.beta_prior.mean + noise(keys[1], problem.beta_prior) * unit**self.scaled_prior
        return self.report(problem, self.pack(problem, white, delta, sigma, extras), keys[3])
