"""One grouping with one or two effects, which quadrature integrates out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ordqr_jax._likelihood.groups import drawing, rules
from ordqr_jax._likelihood.groups.panel import Panel, arrange
from ordqr_jax._likelihood.groups.quadrature import Integrand
from ordqr_jax._likelihood.groups.rules import Rule
from ordqr_jax._likelihood.groups.sites import Sites
from ordqr_jax._models.base import Data, Method
from ordqr_jax._models.grouped import centring
from ordqr_jax._models.grouped.model import Grouped, Problem
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.arrays import join, select, stacked
from ordqr_jax._numerics.cores import on_cores

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from ordqr_jax._models.base import Position, Scalar

MOST_EFFECTS = 2
# An error of this sd over the posterior, in the log likelihood, is worth a warning.
_NOTICEABLE = 0.1
# The check takes evenly spaced draws, and for each sd the draw that this share of them exceed.
_CHECKED_DRAWS, _TAIL = 16, 0.01


class Quadrature(NamedTuple):
    panel: Panel
    # Each group's place in the panel, which holds equal groups once.
    places: Int[Any, " groups"]
    sites: Sites
    rung: Int[Array, ""]
    rule: Rule
    # What a finer rule adds to the log likelihood, on average over the posterior.
    correction: Scalar


@dataclass(frozen=True)
class Integrated(Grouped):
    by_values: ClassVar[bool] = True

    @property
    def methods(self) -> dict[str, Method]:
        from ordqr_jax._models.grouped.gibbs import gibbs_if_defined

        return gibbs_if_defined(self)

    def problem(self, data: Data, quantiles: np.ndarray, prior: Prior, dtype: type, latent: bool) -> Problem:
        shared: Any = self._shared_problem(data, quantiles, prior, dtype)
        sets = max(len(data.x[0]), len(data.y), len(data.weights))
        rows = shared.pooled.x, shared.covariates, shared.pooled.y, shared.weights
        panel, places = arrange(*rows, data.groups[0], merge=sets == 1)

        def centred(index: int) -> centring.Centred:
            problem = select(shared, index)
            size = self.flat_and_root(problem, self.start(problem))[0].size
            sites = Sites.silent(self.covariance.size, size, panel.copies.shape[1])
            integrand = Integrand(self.likelihood, problem.pooled.quantile, select(panel, index), sites)
            return centring.centred(self, problem, integrand)

        each = on_cores(centred, range(max(sets, len(quantiles))))
        nodes = max(len(one.rule.nodes) for one in each)
        guide, *rest = stacked([one._replace(rule=one.rule.padded(nodes)) for one in each])
        return shared._replace(guide=guide, effects=Quadrature(panel, places[None], *rest))

    def integrand(self, problem: Problem) -> Integrand:
        return Integrand(
            self.likelihood, problem.pooled.quantile, problem.effects.panel, problem.effects.sites
        )

    def _totals(self, problem: Problem, positions: Array, rule: Rule) -> Array:
        return self.integrand(problem).totals(*self.flat_and_root(problem, positions), rule)

    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        return self._totals(problem, position[None], problem.effects.rule)[0] + problem.effects.correction

    def host_log_likelihoods(self, problem: Problem, positions: Any) -> Any:
        return self._totals(problem, positions, problem.effects.rule.trimmed()) + problem.effects.correction

    def host_cost(self, problem: Problem) -> float:
        rows, nodes = problem.effects.panel.group.shape[-1], problem.effects.rule.log_weights.shape[-1]
        return (self.likelihood.cost + 4) * rows * (nodes + 2)

    def features(self, problem: Problem, position: Position) -> Float[Array, "*points features"]:
        pooled, coordinates = self.parts(position)
        return join(
            *self.pooled.point(problem.pooled, pooled), self.covariance.smoothed(problem.spreads, coordinates)
        )

    def by_group(
        self, problem: Problem, positions: Any
    ) -> tuple[Any, Iterator[Float[np.ndarray, " points"]]]:
        """Which of the distinct groups each group is, and each of those's log likelihoods in turn."""
        (flat, root), rule = self.flat_and_root(problem, positions), problem.effects.rule.trimmed()
        each = (tile.by_group(flat, root, rule).T for _, tile in self.integrand(problem).tiles())
        return problem.effects.places, (values for tile in each for values in tile)

    def draw_effects(
        self, problem: Problem, positions: Any, wanted: np.ndarray, entropy: list[int]
    ) -> Float[np.ndarray, "draws effects wanted"]:
        """The wanted groups' effects, in units of the error's scale, given each draw of the population."""
        spacing = rules.spacing(self.covariance.size, int(problem.effects.rung))
        at = self.flat_and_root(problem, positions)
        return drawing.draw(self.integrand(problem), *at, spacing, problem.effects.places, wanted, entropy)

    def numerical_warnings(self, problem: Problem, draws: np.ndarray) -> list[str]:
        flat = draws.reshape(-1, draws.shape[-1])
        ranks = np.argsort(self.split(flat)["sd"], axis=0)[int((1 - _TAIL) * len(flat))]
        chosen = np.append(np.linspace(0, len(flat) - 1, _CHECKED_DRAWS, dtype=int), ranks)
        positions, rung = self.position(problem, flat[chosen]), int(problem.effects.rung) + centring.FINER
        finer = self._totals(problem, positions, rules.ladder(self.covariance.size, rung))
        typical, remote = np.split(finer - self.host_log_likelihoods(problem, positions), [_CHECKED_DRAWS])
        error = np.sqrt(typical.var() + 4 * _TAIL * ((remote - typical.mean()) ** 2).sum())
        if error < _NOTICEABLE:
            return []
        return [
            "The integrals over the group effects are not exact here. A finer rule changes the log "
            f"likelihood by an sd of {error:.2g}, so estimates may be off by up to that many posterior sds. "
            "Tighten prior.group_sd and prior.beta_cov."
        ]
