"""What is fitted to a chunk of data sets: a model of the package, or the frequentist baseline."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ordqr_jax._engine.methods import find_method
from ordqr_jax._engine.pilot import GOOD_EFFICIENCY, MIN_EFFICIENCY
from ordqr_jax._engine.prepare import Batch, prepare
from ordqr_jax._engine.sampling import has_accelerator, may_use_host, run
from ordqr_jax._engine.sandwich import adjusted
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models.base import Data, Method, Model
from ordqr_jax._models.fields import Quantiles
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.arrays import select
from ordqr_jax._numerics.cores import n_cores
from ordqr_jax._settings import Settings
from ordqr_jax._study import memory
from ordqr_jax._study.design import Sets
from ordqr_jax._study.reduction import FIGURES, figures_of
from ordqr_jax._study.survey import Sandwich
from ordqr_jax._study.terms import covariates_of, model_columns, with_intercept
from ordqr_jax._study.truth import scale_free

# These are looser than for one fit, since among thousands of short healthy runs R-hat passes 1.01 by chance.
MAX_R_HAT = 1.05
MIN_ESS = 100
DEFAULT_CHAINS = 2
# Unconverged fits run again, this many times as long, a fixed number at a time so that they compile once.
_LONGER = 4
_AGAIN_AT_ONCE = 2
# A chunk holds about this many seconds of one core's work, within bounds on its size.
_CHUNK_SECONDS = 4.0
_CHUNK_NUMBERS = 2**23
# These divide the usual numbers of replications, so that a compiled program's last chunk needs no padding.
_CHUNK_SIZES = (1, 2, 5, 10, 25, 50, 100, 250, 500, 1000)
_MOST_ON_CPU = 100
# An accelerator's chunk holds this many times the work, and this many times the numbers.
_CARD_WORK, _CARD_NUMBERS = 100, 8
# Each group effect makes a draw about this many times as dear.
_COST_OF_EFFECT = 4
# Each chunk in progress in NumPy has a process of its own, of about 200 MB.
_MAX_THREADS = 32

# Called now and then during the work, which it may stop by raising KeyboardInterrupt.
Poll = Callable[[], None]


class Estimates(NamedTuple):
    """`figures` is (sets, parameters, FIGURES). The others hold text for each set; no failure is None."""

    figures: np.ndarray
    method: np.ndarray
    failure: np.ndarray

    @staticmethod
    def empty(sets: int, parameters: int) -> "Estimates":
        return Estimates(np.full((sets, parameters, len(FIGURES)), np.nan), *np.full((2, sets), None))

    def put(self, where: np.ndarray, other: "Estimates") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[where] = theirs[: len(where)]


class Schedule(NamedTuple):
    """How one process works through a cell's chunks."""

    # Data sets in one call of `fit`: the whole chunk, unless that would not fit in memory.
    sets_at_once: int
    # Chunks in progress at the same time.
    threads: int
    # Whether the first chunk compiles a program that the others should wait for.
    compiles: bool = False


class Estimator(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def needs_full_rank(self) -> bool: ...

    def check(self, rows: int) -> None:
        """Raise now what the first chunk would raise, before anything is written."""

    def chunk_size(self, rows: int) -> int:
        """The replications in each file of a new study. It must not depend on the number of cores."""

    def schedule(self, rows: int, chunk_size: int) -> Schedule: ...

    def fit(self, sets: Sets, replications: np.ndarray, seed: int, size: int, poll: Poll) -> Estimates:
        """Fit at most `size` data sets. No result may depend on the other sets, or on their number."""


def replication_draws(method: Method) -> int:
    """A table averages over replications, so each needs fewer draws than a fit that is read alone."""
    if method.latent:
        return method.draws
    steps = round((method.draws / 2 + method.warmup) / method.block)
    return steps * method.block - method.warmup


def _round_size(*limits: float) -> int:
    return max((size for size in _CHUNK_SIZES if size <= min(limits)), default=1)


@dataclass(frozen=True)
class Bayesian:
    model: Model
    quantile: float | None
    prior: Prior
    sampler: Sampler
    sandwich: Sandwich | None = None
    # Whether to add `scale_free[...]` for each coefficient.
    with_scale_free: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        extra = self.model.blocks["beta"] if self.with_scale_free else ()
        return (*self.model.names, *(f"scale_free[{name}]" for name in extra))

    @property
    def needs_full_rank(self) -> bool:
        return not self.prior.penalty

    @property
    def draws(self) -> int:
        return self.sampler.draws or replication_draws(find_method(self.model, self.sampler.method))

    def chunk_size(self, rows: int) -> int:
        method, draws = find_method(self.model, self.sampler.method), self.sampler.chains * self.draws
        seconds = 1e-9 * method.cost * (rows + 200) * draws * _COST_OF_EFFECT**self._effects
        numbers = (draws + 4 * rows) * len(self.names)
        by_time, by_memory = _CHUNK_SECONDS / seconds, _CHUNK_NUMBERS / numbers
        if has_accelerator():
            return _round_size(max(_CARD_WORK * by_time, 2), _CARD_NUMBERS * by_memory)
        return _round_size(max(by_time, 2), by_memory, _MOST_ON_CPU)

    @property
    def _on_host(self) -> bool:
        """Whether NumPy does the sampling, so that nothing compiles and a batch may have any size."""
        return (
            may_use_host(self.model, find_method(self.model, self.sampler.method)) and not has_accelerator()
        )

    @property
    def _effects(self) -> int:
        return sum(len(group.effects) for group in self.model.layout.groups)

    @property
    def _variables(self) -> int:
        layout = self.model.layout
        return len(layout.columns[0]) + len(layout.scale_columns) + self._effects + len(layout.outcomes)

    @property
    def _bytes_of_draws(self) -> int:
        return 8 * self.sampler.chains * self.draws * len(self.names)

    def schedule(self, rows: int, chunk_size: int) -> Schedule:
        each = memory.bytes_of_rows(rows, self._variables) + self._bytes_of_draws
        room = max(int(self.sampler.memory_gb * 1e9 / each), 1)
        # With two chunks of compiled work, one fills the devices while the other is on the host.
        wanted = min(n_cores(), _MAX_THREADS) if self._on_host else 2
        return Schedule(min(chunk_size, room), min(max(room // chunk_size, 1), wanted), not self._on_host)

    def check(self, rows: int) -> None:
        memory.check_rows(rows, self._variables, self.sampler.memory_gb, ", or raise sampler.memory_gb")
        needed = self._bytes_of_draws / 1e9
        if needed > self.sampler.memory_gb:
            raise InputError(
                f"The draws of one fit need {needed:,.1f} GB, over the budget of {self.sampler.memory_gb:g}. "
                "Lower sampler.chains or sampler.draws, or raise sampler.memory_gb."
            )
        # A prior of the wrong size shows only when a problem is built, so build a tiny one.
        layout = self.model.layout
        covariates, generator = len(covariates_of(layout)), np.random.default_rng(0)
        row = np.arange(2 * (covariates + max(layout.n_levels)))[None]
        x, weights = generator.normal(size=(*row.shape, covariates)), generator.uniform(1, 2, row.shape)
        tiny = Sets(x, row[..., None] % layout.n_levels, weights, groups=row // 2)
        self._batch(self._data(tiny), np.arange(1))

    def _data(self, sets: Sets) -> Data:
        layout, weights = self.model.layout, np.ones((1, sets.y.shape[1]))
        if self.sandwich and self.sandwich.weighted and sets.weights is not None:
            weights = sets.weights / sets.weights.mean(axis=1, keepdims=True)
        # Every data set of a design has the same groups.
        groups = () if sets.groups is None else (sets.groups[0],) * len(layout.groups)
        return Data((model_columns(layout, sets.x, weights),) * len(layout.outcomes), sets.y, weights, groups)

    def _batch(self, data: Data, replications: np.ndarray) -> Batch:
        return prepare(self.model, data, [self.quantile], self.prior, self.sampler, replications.tolist())

    def fit(self, sets: Sets, replications: np.ndarray, seed: int, size: int, poll: Poll) -> Estimates:
        def attempt(chosen: np.ndarray, size: int, draws: int, min_efficiency: float) -> Estimates:
            # A compiled program serves one size of batch, so a short batch repeats its last data set.
            padded = chosen if self._on_host else chosen[np.minimum(np.arange(size), len(chosen) - 1)]
            return self._sample(sets.take(padded), replications[padded], seed, draws, min_efficiency, poll)

        result, everything = Estimates.empty(len(sets.y), len(self.names)), np.arange(len(sets.y))
        result.put(everything, attempt(everything, size, self.draws, MIN_EFFICIENCY))
        # The hard data sets are not a random sample, so leaving them out would bias the table.
        failed = np.flatnonzero(result.failure) if self.sampler.draws is None else everything[:0]
        at_once = min(_AGAIN_AT_ONCE, size)
        for start in range(0, len(failed), at_once):
            again = failed[start : start + at_once]
            result.put(again, attempt(again, at_once, _LONGER * self.draws, GOOD_EFFICIENCY))
        return result

    def _sample(
        self, sets: Sets, replications: np.ndarray, seed: int, length: int, min_efficiency: float, poll: Poll
    ) -> Estimates:
        sampler = self.sampler.model_copy(update={"draws": length})
        data = self._data(sets)
        batch = self._batch(data, replications)
        result = run(batch, sampler, seed, lambda _: poll(), min_efficiency, is_one_of_many=True)
        if result.interrupted:
            raise KeyboardInterrupt
        draws = result.draws
        if self.sandwich:
            for i, own in enumerate(draws):
                rows = data.x[0][i], data.y[i, :, 0], select(data.weights, i)
                own[:] = adjusted(
                    self.model, select(batch.problem, i), own, *rows, self.sandwich.units(sets, i)
                )
        if self.with_scale_free:
            draws = np.concatenate([draws, scale_free(self.model, draws, self.quantile)], axis=-1)
        figures = figures_of(draws, threads=1 if self._on_host else n_cores())
        ess, r_hat = (figures[..., FIGURES.index(name)] for name in ("ess", "r_hat"))
        good = (r_hat <= MAX_R_HAT) & (ess >= MIN_ESS)
        converged = good[:, : len(self.model.names)].all(axis=1)
        failure = np.where(result.found_mode, "no convergence", "no mode").astype(object)
        failure[converged] = None
        return Estimates(figures, np.array(result.methods, object), failure)


class ContinuousQuantile(Settings):
    """The `model` table of the baseline."""

    _table = "model"

    kind: Literal["continuous_quantile"] = "continuous_quantile"
    quantile: Quantiles = (0.5,)

    @property
    def _quantiles(self) -> tuple[float, ...]:
        return self.quantile


@dataclass(frozen=True)
class Baseline:
    """statsmodels' quantile regression on the levels' numbers 1, 2, ..., with its asymptotic intervals."""

    names: tuple[str, ...]
    quantile: float | None
    needs_full_rank = True

    def __post_init__(self) -> None:
        if find_spec("statsmodels") is None:
            raise InputError(
                "The continuous_quantile baseline needs statsmodels. Install ordqr-jax[baseline]."
            )

    def check(self, rows: int) -> None:
        memory.check_rows(rows, len(self.names) + 1, Sampler().memory_gb)

    def chunk_size(self, rows: int) -> int:
        return _round_size(_CHUNK_NUMBERS / (16 * rows * len(self.names)), _MOST_ON_CPU)

    def schedule(self, rows: int, chunk_size: int) -> Schedule:
        # statsmodels loops in Python, and so gains nothing from threads or from a larger batch.
        return Schedule(min(chunk_size, self.chunk_size(rows)), threads=1)

    def fit(self, sets: Sets, replications: np.ndarray, seed: int, size: int, poll: Poll) -> Estimates:
        from statsmodels.regression.quantile_regression import QuantReg

        result, limit = Estimates.empty(len(sets.y), len(self.names)), 5000
        result.method[:] = "statsmodels"
        with warnings.catch_warnings(action="ignore"):
            for i, (x, y) in enumerate(zip(with_intercept(sets.x), sets.y[..., 0] + 1.0, strict=True)):
                poll()
                fit: Any = QuantReg(y, x).fit(self.quantile, max_iter=limit)
                result.figures[i, :, :4] = np.column_stack([fit.params, fit.bse, fit.conf_int()])
                if fit.iterations >= limit or not np.isfinite(fit.params).all():
                    result.failure[i] = "no convergence"
        return result
