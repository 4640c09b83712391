"""Readies the quadrature for one problem: finds the mode, fits the sites there, and chooses the rule.

Nothing here depends on the seed, so a saved fit gets the same likelihood again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ordqr_jax._likelihood.groups import rules
from ordqr_jax._likelihood.groups.adaptation import adapted
from ordqr_jax._likelihood.groups.quadrature import Integrand
from ordqr_jax._likelihood.groups.rules import Rule
from ordqr_jax._likelihood.groups.sites import Sites
from ordqr_jax._models.base import Gaussian
from ordqr_jax._models.grouped.model import Grouped, Problem
from ordqr_jax._numerics import differences

# A rule will do if its error's sd over the posterior is below this. No mean then moves by more sds than that.
TOLERANCE = 0.015
# A rule is checked against the one so many rungs up, as two neighbours may be wrong in the same way.
FINER = 2
# With a larger error than this, the search is run again on the finer rule.
_MISLEADING = 0.15
_CHECKED_POINTS = 16
# It is also checked so many posterior sds above the mode of each of the effects' sds.
_PROBES = np.array([2.0, 3.0, 4.0, 5.5])
# Up to so many rows times nodes, a finer rule adds nothing to the wait.
_FREE_WORK = 2500
_MOST_STEPS, _MOST_HALVINGS = 40, 12
# The spacing of finite differences, in sds. It is wide, to smooth over kinks and rounding.
_REACH = 0.4
# The search ends after a step of fewer sds than this, which changed no sd by more than this factor.
_NEAR, _SAME_SD = 1.5, 1.5
_GROWTH = 8.0


class Centred(NamedTuple):
    guide: Gaussian
    sites: Sites
    rung: Any
    rule: Rule
    correction: Any


@np.errstate(all="ignore")
def centred(model: Grouped, problem: Problem, integrand: Integrand) -> Centred:
    search, size = _Search(model, problem, integrand), model.covariance.size
    counts = [len(rules.ladder(size, rung).nodes) for rung in range(1, rules.first_lattice(size) + 2)]
    rung = sum(count * len(integrand.panel.group) <= _FREE_WORK for count in counts)
    while True:
        search.climb(rules.ladder(size, rung))
        rung, correction, first_error = search.refine(rung)
        # A rough rule may have led the search astray, or spoilt its curvature.
        if not first_error > _MISLEADING or rung >= rules.n_rungs(size) - FINER - 1:
            guide: Any = search.mean, search.scale
            return Centred(
                Gaussian(*guide),
                search.integrand.sites,
                np.int32(rung),
                rules.ladder(size, rung),
                np.float64(correction),
            )


class _Search:
    """Newton's method on finite differences. The sites follow the mean."""

    def __init__(self, model: Grouped, problem: Any, integrand: Integrand) -> None:
        self.model, self.problem, self.integrand = model, problem, integrand
        self.mean: Any = model.start(problem)
        self.integrand, self.height = self._adapted(self.mean)
        sds = np.full(len(self.mean), 0.3)
        pooled = model.parts(sds)[0]  # type: ignore[arg-type]
        pooled[:] = 2 / np.sqrt(problem.weights.sum(dtype=float))  # type: ignore[index]
        pooled[: model.pooled.n_columns] *= model.link.spread(problem.pooled.quantile)  # type: ignore[index]
        self.scale = np.diag(sds)

    def _adapted(self, position: Any) -> tuple[Integrand, float]:
        flat, root = self.model.flat_and_root(self.problem, position)
        if not np.isfinite(flat.sum() + root.sum()):
            return self.integrand, -np.inf
        integrand, total = adapted(self.integrand, flat, root)  # type: ignore[arg-type]
        return integrand, total + float(self.model.log_prior(self.problem, position))

    def _totals(self, positions: Any, rule: Rule) -> Any:
        return self.integrand.totals(*self.model.flat_and_root(self.problem, positions), rule)

    def climb(self, rule: Rule) -> None:
        size = len(self.mean)
        for _ in range(_MOST_STEPS):
            positions = self.mean + differences.stencil(size, _REACH) @ self.scale.T
            values = self._totals(positions, rule) + self.model.log_prior(self.problem, positions)
            if not np.isfinite(values).all():
                self.scale = self.scale / 4
                continue
            gradient, hessian = differences.derivatives(values, size, _REACH)
            # Absolute eigenvalues give an uphill step where the density is not concave.
            strengths, vectors = np.linalg.eigh(hessian)
            sds = np.maximum(np.abs(strengths), _GROWTH**-2) ** -0.5
            self.scale, step = self.scale @ (vectors * sds), sds * (gradient @ vectors)
            moved = self._move(self.scale @ step, np.linalg.norm(step))
            if (not moved or np.linalg.norm(step) < _NEAR) and np.abs(np.log(sds)).max() < np.log(_SAME_SD):
                return

    def _move(self, move: np.ndarray, length: Any) -> bool:
        """Takes as much of the move as gains. Heights are too rough to judge a gain of less than a tenth."""
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            integrand, height = self._adapted(self.mean + share * move)
            if height > self.height - 0.1:
                self.mean, self.integrand, self.height = self.mean + share * move, integrand, height
                return share * length > 0.3
        return False

    def refine(self, first: int) -> tuple[int, float, float]:
        """The lowest rung that a finer rule bears out, that rule's mean difference, and the first's error."""
        covariance, errors = self.model.covariance, []
        known: dict[int, np.ndarray] = {}
        half = np.random.default_rng(0).normal(size=(_CHECKED_POINTS // 2, len(self.mean)))
        # Rules fail first where the sds are large, and that tail can be far longer than a normal one.
        axes = self.scale[-covariance.dimension :][: covariance.size]
        probes = np.kron(_PROBES[:, None], axes / np.linalg.norm(axes, axis=1, keepdims=True))
        positions = self.mean + np.vstack([half, -half, 0 * half[0], probes]) @ self.scale.T
        log_priors = self.model.log_prior(self.problem, positions)
        for rung in range(first, rules.n_rungs(covariance.size) - FINER):
            for needed in {rung, rung + FINER} - set(known):
                known[needed] = self._totals(positions, rules.ladder(covariance.size, needed))
            changes = np.nan_to_num(known[rung + FINER] - known[rung], posinf=0, neginf=0)
            typical, heights = changes[:_CHECKED_POINTS], (known[rung + FINER] + log_priors)[_CHECKED_POINTS:]
            # A probe counts as far as it is remote and the posterior reaches it.
            shares = np.fmin(np.linalg.norm(probes, axis=1) * np.exp((heights[1:] - heights[0]) / 2), 1)
            errors.append(max(typical.std(), *(shares * abs(changes[-len(probes) :] - typical.mean()))))
            if errors[-1] < TOLERANCE:
                break
        return rung, typical.mean(), errors[0]
