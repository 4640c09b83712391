"""Nested or crossed groupings, or many effects, which HMC samples together with the population.

HMC moves *noise*, from which the effects follow: their rough conditional mean, plus their rough conditional
spread times the noise. For a tiny group that is the non-centred form, and for a huge one the centred form.
Groupings take their turn from the coarsest, and each allows for what those before it turned out to be.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._likelihood.groups.sites import place, times
from ordqr_jax._models.base import Data, Method
from ordqr_jax._models.grouped.model import Grouped, Problem
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.arrays import join, matmul, select, stacked

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from ordqr_jax._models.base import Position, Scalar

_WHY = "With several groupings, or three effects or more, the effects cannot be integrated out"


@dataclass(frozen=True)
class Joint(Grouped):
    @property
    def methods(self) -> Mapping[str, Method]:
        from ordqr_jax._models.grouped.gibbs import gibbs_if_defined
        from ordqr_jax._models.grouped.hmc import EffectsHmc

        return {**gibbs_if_defined(self), "hmc": EffectsHmc()}

    @property
    def default_method(self) -> str:
        return "hmc"

    @property
    def undefined(self) -> dict[str, str]:
        figures = {"evidence": "marginal likelihood", "dic": "DIC", "loo": "LOO"}
        return (
            super().undefined
            | {
                key: f"{_WHY}, so there is no {name}. Compare the sds' intervals."
                for key, name in figures.items()
            }
            | {
                name: f'{_WHY}, which the sampler "{name}" needs. Use "auto" or "hmc".'
                for name in ("independence", "stand_in", "nuts")
            }
        )

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        from ordqr_jax._models.grouped.scoring import approximate

        shared = self._shared_problem(data, quantiles, prior, dtype)
        count = max(len(data.x[0]), len(data.y), len(data.weights), len(quantiles))
        guide, effects = stacked([approximate(self, select(shared, index)) for index in range(count)])
        return shared._replace(guide=guide, effects=effects)

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        raise NotImplementedError(_WHY)

    def n_effects(self, problem: Problem) -> int:
        return sum(
            len(g.effects) * len(sizes) for g, sizes in zip(self.layout.groups, problem.sizes, strict=True)
        )

    def effects_at(
        self, problem: Problem, position: Position, noise: Float[Array, " noise"]
    ) -> tuple[list[Float[Array, "effects groups"]], Float[Array, " rows"], Scalar]:
        """Each grouping's effects, what they add to each row, and the log prior density of the noise."""
        import jax

        flat, root = self.flat_and_root(problem, position[None])
        effects: list[Any] = [None] * len(problem.codes)
        offset: Any = 0.0
        log_density: Any = 0.0
        surprise, used = None, 0
        for number in self.coarsest_first(problem):
            (sites, expected, information), part = problem.effects[number], self.covariance.parts[number]
            codes, columns, own_root = problem.codes[number], problem.covariates.T[part], root[:, part, part]
            pull = sites.pull_at(flat)
            if surprise is not None:
                explained = jax.ops.segment_sum((information * surprise * columns).T, codes, pull.shape[-1])
                pull -= explained.T[:, None]
            placement = place(sites.precision, pull, own_root)
            u = placement.at(noise[used : (used := used + pull.size)].reshape(pull.shape))
            log_density += placement.log_determinant.sum() - (u**2).sum() / 2
            effects[number] = times(own_root, u)[:, 0]
            unexpected = effects[number] - matmul(join(np.ones(1), flat[0] - sites.centre), expected)
            added, unforeseen = (
                (values.astype(columns.dtype).at[:, codes].get(mode="promise_in_bounds") * columns).sum(
                    axis=0
                )
                for values in (effects[number], unexpected)
            )
            offset, surprise = offset + added, unforeseen if surprise is None else surprise + unforeseen
        return effects, offset, log_density

    def draw_effects(self, problem: Problem, positions: Array, key: Array) -> list[Array]:
        from ordqr_jax._models.grouped.hmc import draw_effects

        return draw_effects(self, problem, positions, key)

    def joint_log_density(self, problem: Problem, position: Position, noise: Array) -> Scalar:
        """Up to a constant."""
        _, offset, of_noise = self.effects_at(problem, position, noise)
        rows = self.rows_given(problem, self.flat_and_root(problem, position[None])[0], offset)
        return (problem.weights * rows).astype(float).sum() + of_noise + self.log_prior(problem, position)
