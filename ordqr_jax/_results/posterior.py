"""Everything that a fit holds, as plain data. The other modules here are functions of it.

An `index` is a quantile's place among the fit's quantiles.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ordqr_jax._data import Design
from ordqr_jax._engine.methods import find_method
from ordqr_jax._engine.prepare import Batch, data_of, layout_of, prepare, units_of
from ordqr_jax._engine.result import Run
from ordqr_jax._engine.sandwich import few_clusters
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models import build_model
from ordqr_jax._models.base import Model, SimulationError, Spec
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.arrays import select
from ordqr_jax._results.checks import diagnostics, evidence
from ordqr_jax._results.checks.prior_pull import prior_warnings
from ordqr_jax._runtime.forks import jax_in_float64

if TYPE_CHECKING:
    from jaxtyping import Float

_MAX_SIMULATION_SPREAD = 0.1


@dataclass(eq=False)
class Posterior:
    design: Design
    spec: Spec
    prior: Prior
    sampler: Sampler
    seed: int
    run: Run

    @property
    def quantiles(self) -> tuple[float | None, ...]:
        return self.spec._quantiles

    @cached_property
    def model(self) -> Model:
        return build_model(self.spec, layout_of(self.design), self.prior)

    @cached_property
    def batch(self) -> Batch:
        return prepare(self.model, data_of(self.design), self.quantiles, self.prior, self.sampler)

    @cached_property
    def statistics(self) -> dict[str, Float[np.ndarray, "quantiles parameters"]]:
        return diagnostics.summarise(self.run.draws)

    @cached_property
    def scored(self) -> list[evidence.Scored]:
        pairs = enumerate(zip(self.run.draws, self.simulation_errors, strict=True))
        return [
            evidence.score_draws(self.batch, i, draws, self.centre(i), error) for i, (draws, error) in pairs
        ]

    @cached_property
    def simulation_errors(self) -> list[SimulationError]:
        if self.model.on_host:
            return [SimulationError()] * len(self.quantiles)
        with jax_in_float64():
            return [
                self.model.simulation_error(select(self.batch.problem, i), draws, self.seed)
                for i, draws in enumerate(self.run.draws)
            ]

    def centre(self, index: int) -> Float[np.ndarray, " parameters"]:
        draws = self.run.draws[index]
        # Only a link's shapes need the batch, which a fit that was opened from a file has yet to build.
        return evidence.centre(self.batch, index, draws) if self.model.n_shapes else draws.mean(axis=(0, 1))

    def require(self, feature: str) -> None:
        """Refuse, with the model's reason, a figure that the model does not define."""
        if reason := self.model.undefined.get(feature):
            raise InputError(reason)

    def dic(self) -> list[dict[str, float]]:
        self.require("dic")
        return [evidence.dic(scored) for scored in self.scored]

    def log_marginal_likelihood(self, method: str) -> list[tuple[float, float]]:
        self.require("evidence")
        if method == "bridge":
            return [evidence.bridge(self.batch, i, scored, self.seed) for i, scored in enumerate(self.scored)]
        if method == "chib":
            return [self._chib(i) for i in range(len(self.quantiles))]
        raise InputError(f"There is no method {method!r} for the marginal likelihood. Use bridge or chib.")

    def _chib(self, index: int) -> tuple[float, float]:
        name = self.run.methods[index]
        with jax_in_float64():
            problem = select(self.batch.problem, index)
            result = find_method(self.model, name).evidence(
                self.model, problem, self.run.draws[index], self.seed
            )
        if result is None:
            raise InputError(
                f"Chib's method is not available for the sampler {name!r}. "
                'Use "bridge", or fit with the sampler "gibbs".'
            )
        return result

    def unconverged(self, index: int) -> list[str]:
        """The parameters whose R-hat or effective sample size is not good enough."""
        good = diagnostics.converged(self.statistics)[index]
        return [name for name, ok in zip(self.model.names, good, strict=True) if not ok]

    def warnings(self, index: int) -> list[str]:
        return list(self._warnings[index])

    @cached_property
    def _warnings(self) -> list[list[str]]:
        shared = list(self.design.warnings)
        if self.run.interrupted:
            shared.append(f"Sampling was interrupted: each chain has only {self.run.draws.shape[2]:,} draws.")
        if units := units_of(self.design):
            free = len(self.model.names) - len(self.model.blocks["cutpoint"])
            shared += few_clusters(units, free)
        return [shared + self._of_sampler(i) + self._of_model(i) for i in range(len(self.quantiles))]

    def _of_sampler(self, index: int) -> list[str]:
        found, quantile = [], self.quantiles[index]
        where = "" if quantile is None else f" at quantile {quantile:g}"
        if names := self.unconverged(index):
            chosen = np.isin(self.model.names, names)
            r_hat, ess = self.statistics["r_hat"][index, chosen], self.statistics["ess_bulk"][index, chosen]
            found.append(
                f"The fit{where} has not converged, so do not rely on its figures: "
                f"R-hat is up to {r_hat.max():.3f} (at most {diagnostics.MAX_R_HAT} is wanted) and ESS "
                f"down to {ess.min():.0f} (at least {diagnostics.MIN_ESS}) for {', '.join(names[:5])}"
                f"{f' and {len(names) - 5} more' if len(names) > 5 else ''}. "
                "Raise sampler.draws, try another sampler.method, or tighten the prior."
            )
        if self.run.divergences is not None and (count := int(self.run.divergences[index])):
            found.append(
                f"{count:,} of the {self.run.draws[index, ..., 0].size:,} transitions{where} diverged. The "
                "chains may have missed a narrow part of the posterior. Tighten the prior, or compare with "
                "another sampler.method."
            )
        collapsed = not find_method(self.model, self.run.methods[index]).latent
        if collapsed and (spread := self.simulation_errors[index].spread) > _MAX_SIMULATION_SPREAD:
            found.append(
                f"The simulated likelihood may have moved estimates by {spread:.2f} posterior sds. "
                'Raise model.ghk_points, or use the sampler "gibbs".'
            )
        return found

    def _of_model(self, index: int) -> list[str]:
        draws, design = self.run.draws[index], self.design
        found = self.model.warnings(draws)
        # These checks would mistake an unconverged chain's noise for a finding.
        trusted = not self.unconverged(index)
        found += prior_warnings(self.batch, index, draws) if trusted else []
        # A Gibbs sampler's draws do not rest on the computed likelihood.
        if self.model.by_values and not find_method(self.model, self.run.methods[index]).latent:
            found += self.model.numerical_warnings(select(self.batch.problem, index), draws)
        prefix = f"At quantile {self.quantiles[index]:g}: " if len(self.quantiles) > 1 else ""
        found = [prefix + text for text in found]
        units = units_of(design)
        # The tests of fit take the rows to be independent, which a survey's are not.
        if trusted and (units is None or units.weights_are_counts):
            rows = design.outcomes[0].x, design.outcomes[0].codes, design.weights
            found += self.model.misfit(select(self.batch.problem, index), draws, *rows)
        return found
