"""What a model gives to the engine, the results and the studies, none of which knows its kind.

A `Spec` is what the user writes. With the shape of the data it builds a `Model`: a frozen dataclass that
holds structure alone, so that it can key a compiled program. Every number (data, quantile level, prior)
goes in a *problem*: a pytree whose leaves have a leading batch axis, of length 1 where the batch shares
the leaf. The engine removes that axis, so the traced methods below see one problem.

A *position* is the unconstrained vector that samplers move. *Parameters* are the vector that users see.
Both are float64; only per-row work is in the problem's working precision.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ordqr_jax._models.prior import Prior
from ordqr_jax._settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int, PRNGKeyArray

    Position = Float[Array, "*points dimension"]
    Parameters = Float[Array, "*points parameters"]
    Scalar = Float[Array, "*points"]
else:
    # Naming JAX's arrays would import it.
    Position = Parameters = Scalar = Any

Problem = Any


def stacked(each: list[Any]) -> Any:
    """A batch, from nested tuples of arrays that have no batch axis."""
    if not isinstance(each[0], tuple):
        return np.stack(each)
    parts = [stacked(list(own)) for own in zip(*each, strict=True)]
    return getattr(each[0], "_make", tuple)(parts)


class Data(NamedTuple):
    """A stack of data sets on the host. Each array's first axis has length 1 if all the sets share it."""

    x: tuple[Float[np.ndarray, "sets rows columns"], ...]
    y: Int[np.ndarray, "sets rows outcomes"]
    weights: Float[np.ndarray, "sets rows"]
    # For each grouping, each row's group from 0. All the sets share them, and every group has a row.
    groups: tuple[Int[np.ndarray, " rows"], ...] = ()


class GroupLayout(NamedTuple):
    """One grouping's name, and the effects that differ between its groups."""

    name: str
    effects: tuple[str, ...] = ("Intercept",)
    correlated: bool = False


@dataclass(frozen=True)
class Layout:
    """The names and sizes of the data, with one entry for each outcome."""

    outcomes: tuple[str, ...]
    columns: tuple[tuple[str, ...], ...]
    n_levels: tuple[int, ...]
    # For a single outcome, the further columns of each row, after those of the location.
    scale_columns: tuple[str, ...] = ()
    nominal_columns: tuple[str, ...] = ()
    # Whether the draws get a sandwich's covariance, so that they are no longer those of a likelihood.
    sandwich: bool = False
    # Each row ends with the columns of each grouping's effects in turn.
    groups: tuple[GroupLayout, ...] = ()


class Truth(NamedTuple):
    """What generated simulated data, for each outcome: latent = x @ coefficients + scale * error."""

    coefficients: tuple[Float[np.ndarray, " columns"], ...]
    cutpoints: tuple[Float[np.ndarray, " cutpoints"], ...]
    scale: float
    correlation: Float[np.ndarray, "outcomes outcomes"]
    # Of the effects of all the groupings in turn, which are added to the latent outcome.
    group_covariance: Float[np.ndarray, "effects effects"] | None = None


class Gaussian(NamedTuple):
    """An approximation to the posterior of the position: `mean + scale @ standard normal`."""

    mean: Position
    scale: Float[Array, "dimension dimension"]


class SimulationError(NamedTuple):
    """How a simulated log likelihood differs from the exact one, over the posterior."""

    # Exact minus simulated, on average.
    shift: float = 0.0
    # What simulation adds to the standard error of the log marginal likelihood.
    se: float = 0.0
    # The difference's sd, which bounds how far the posterior moved, in posterior sds.
    spread: float = 0.0


class Chain(NamedTuple):
    """One Markov chain on one problem.

    `init(key, chain_number)` gives a state. `step(key, state, warming_up)` gives the next state, the
    parameters of `Method.block` draws (block, parameters), and their acceptance (block,).
    """

    init: Callable[[PRNGKeyArray, Int[Array, ""]], Any]
    step: Callable[[PRNGKeyArray, Any, Array], tuple[Any, Array, Array]]


@dataclass(frozen=True)
class Method(ABC):
    """A way to sample a model."""

    # Defaults, for each chain.
    draws: ClassVar[int] = 4000
    warmup: ClassVar[int] = 500
    # Draws that one step yields.
    block: ClassVar[int] = 1
    # Whether it draws latent variables for each row. If so, it gets repeated rows instead of weights.
    latent: ClassVar[bool] = True
    # False if `tune` has no use for the mode. It then gets the model's start, with unit scale.
    needs_mode: ClassVar[bool] = True
    # Rough nanoseconds for a row and a draw, which sets how often progress is shown.
    cost: ClassVar[float] = 100.0

    def default_draws(self, model: Any) -> int:
        return self.draws

    def tune(self, key: PRNGKeyArray, model: Any, problem: Problem, laplace: Gaussian) -> Any:
        """What all chains on a problem share. `laplace` is the mode with its inverse Hessian."""
        return laplace

    @abstractmethod
    def chain(self, model: Any, problem: Problem, tuning: Any) -> Chain:
        """The chain, given what `tune` returned."""

    def evidence(
        self, model: Any, problem: Problem, draws: Float[np.ndarray, "chains draws parameters"], seed: int
    ) -> tuple[float, float] | None:
        """The log marginal likelihood and its standard error by Chib's method, if this sampler has one.

        It is called on the host, in float64 mode, with one problem (no batch axis).
        """
        return None


@dataclass(frozen=True)
class Model(ABC):
    """The structure of a model, for data of one layout."""

    # Whether the model also runs in NumPy. It then has a `likelihood` and a `point`, and all its methods but
    # the log likelihood and those that take a key accept NumPy arrays with leading axes.
    on_host: ClassVar[bool] = False
    # Whether NumPy knows the likelihood only by its values, and not row by row. In place of a `point` the
    # model then has `features`, `host_log_likelihoods` and `host_cost`, and its problems have a `guide`.
    by_values: ClassVar[bool] = False

    layout: Layout

    @property
    def n_shapes(self) -> int:
        """How many of a position's last coordinates are shapes, given which the rest are nearly normal."""
        return 0

    @property
    @abstractmethod
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The names of the parameters in order, by group: "beta" for coefficients, "delta", "sigma"..."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks.values() for name in block)

    @property
    def methods(self) -> Mapping[str, Method]:
        """The model's own samplers by name; the engine adds those that need only the log density."""
        return {}

    @property
    def default_method(self) -> str | None:
        """The sampler that `auto` means, or None to let the engine choose from pilot draws."""
        return None

    @property
    def undefined(self) -> Mapping[str, str]:
        """Why the model lacks "evidence", "dic", "loo", "predictions", "prior" draws or a named sampler."""
        return {}

    def split(self, parameters: Any) -> dict[str, Any]:
        """The last axis of `parameters`, cut into its blocks."""
        ends = np.cumsum([len(names) for names in self.blocks.values()])
        return {
            block: parameters[..., end - len(names) : end]
            for (block, names), end in zip(self.blocks.items(), ends, strict=True)
        }

    # On the host.

    @abstractmethod
    def problem(
        self, data: Data, quantiles: Float[np.ndarray, " levels"], prior: Prior, dtype: type, latent: bool
    ) -> Problem:
        """A batch of problems. Either `quantiles` (NaN for a model without) or `data` has one entry.

        `dtype` is for per-row arrays. With `latent`, all weights are 1 and a Gibbs sampler will run.
        """

    def warnings(self, draws: Float[np.ndarray, "chains draws parameters"]) -> list[str]:
        """What the reader should know about one problem's draws."""
        return []

    def numerical_warnings(self, problem: Problem, draws: np.ndarray) -> list[str]:
        """Warnings that the likelihood is not computed closely enough at one problem's draws."""
        return []

    def misfit(
        self, problem: Problem, draws: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> list[str]:
        """Warnings that the first outcome's rows reject the model."""
        return []

    def simulation_error(
        self, problem: Problem, draws: Float[np.ndarray, "chains draws parameters"], seed: int
    ) -> SimulationError:
        """Zero unless the likelihood is simulated. Called in float64 mode, with one problem."""
        return SimulationError()

    def for_repeated_rows(self, cases: Float[np.ndarray, " rows"]) -> "Model":
        """The model whose `pointwise` is accurate enough for rows that each stand for this many cases."""
        return self

    def comparable(self, draws: Float[np.ndarray, "... parameters"], quantile: float) -> tuple[str, Any]:
        """A label and the coefficients, on a scale that does not change with the quantile level."""
        return "coefficient", self.split(draws)["beta"]

    def true_values(self, truth: Truth) -> dict[str, float]:
        """The values that the parameters have in a simulation, for those that it determines."""
        return {}

    def restated(self, truth: Truth) -> Truth:
        """The same coefficients and cut-points, shifted and stretched onto those that the model fixes."""
        return truth

    # Traced: the posterior.

    @abstractmethod
    def start(self, problem: Problem) -> Position:
        """Where the search for the mode begins."""

    @abstractmethod
    def log_prior(self, problem: Problem, position: Position) -> Scalar:
        """The normalised log density of the position, Jacobian included."""

    def default_log_prior(self, problem: Problem, position: Position) -> Scalar | None:
        """Up to a constant, the parts of `log_prior` that the user did not state. None if it is not known."""
        return None

    def unscaled_log_prior(self, problem: Problem, positions: Position) -> Scalar | None:
        """What a prior on the coefficients that does not scale with the error's width says about it."""
        return None

    @abstractmethod
    def log_likelihood(self, problem: Problem, position: Position) -> Scalar:
        """Twice differentiable."""

    def log_likelihoods(self, problem: Problem, positions: Float[Array, "block dimension"]) -> Array:
        """The same for a few hundred positions at once. Never differentiated."""
        import jax

        return jax.lax.map(lambda position: self.log_likelihood(problem, position), positions)

    def log_density(self, problem: Problem, position: Position) -> Scalar:
        return self.log_likelihood(problem, position) + self.log_prior(problem, position)

    def log_densities(self, problem: Problem, positions: Float[Array, "block dimension"]) -> Array:
        import jax

        log_priors = jax.vmap(self.log_prior, (None, 0))(problem, positions)
        return self.log_likelihoods(problem, positions) + log_priors

    @abstractmethod
    def report(self, problem: Problem, position: Position, key: PRNGKeyArray) -> Parameters:
        """The parameters at a position. `key` draws any that were integrated out."""

    @abstractmethod
    def position(self, problem: Problem, parameters: Parameters) -> Position:
        """The inverse of `report`."""

    @abstractmethod
    def sample_prior(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        """One draw from the prior."""

    # Traced: rows in the data's own units, for predictions, effects and LOO.

    @abstractmethod
    def cumulative(
        self, parameters: Parameters, quantile: Scalar, x: Float[Array, "rows columns"], outcome: int
    ) -> Float[Array, "cutpoints rows"]:
        """The probability that one outcome is at or below each level but the last."""

    @abstractmethod
    def pointwise(
        self, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...], y: Int[Array, "rows outcomes"]
    ) -> Float[Array, " rows"]:
        """Each row's log likelihood."""

    def simulate(
        self, key: PRNGKeyArray, parameters: Parameters, quantile: Scalar, x: tuple[Array, ...]
    ) -> Int[Array, "rows outcomes"]:
        """New outcomes. A model with several must override this."""
        import jax

        below = self.cumulative(parameters, quantile, x[0], 0)
        return (jax.random.uniform(key, below.shape[1:]) > below).sum(axis=0)[:, None]


class Spec(Settings):
    """A model as the user writes it."""

    _table = "model"
    # False where every cut-point is free, so that they take the intercept's place.
    _intercept: ClassVar[bool] = True
    _several_outcomes: ClassVar[bool] = False

    kind: str

    @property
    def _quantiles(self) -> tuple[float | None, ...]:
        """One entry for each fit that the specification asks for."""
        return (None,)

    @property
    def _flexible(self) -> bool:
        """Whether the error's shape is estimated, so that one fit implies every quantile."""
        return False

    @abstractmethod
    def _build(self, layout: Layout, prior: Prior) -> Model:
        """The model, or an `InputError` if it cannot have this layout or prior."""
