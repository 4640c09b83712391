"""What an error law gives to the likelihood. Each method is elementwise, for NumPy and JAX alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from ordqr_jax._numerics.arrays import namespace

if TYPE_CHECKING:
    import numpy as np

    from ordqr_jax._numerics.arrays import Array


@dataclass(frozen=True)
class Link(ABC):
    """An error law in standard form.

    `quantile` is the fit's own, or NaN for a model without. `shape[i]` is the law's i-th sampled parameter.
    Both broadcast against the other arguments, and can be differentiated. An edge may be infinite.
    """

    # The inverse gamma prior of a free scale is on `sigma ** prior_power`.
    prior_power: ClassVar[int] = 2
    # The names of the sampled parameters, which are unconstrained and have normal priors around 0.
    shape_names: ClassVar[tuple[str, ...]] = ()
    # Rough nanoseconds for a row in NumPy.
    cost: ClassVar[float] = 10.0
    # Whether the density has a corner at 0. If so, the law gives its `jumps`.
    has_kink: ClassVar[bool] = False

    @abstractmethod
    def spread(self, quantile: np.ndarray) -> np.ndarray:
        """The law's standard deviation, or its like, which scales the default priors."""

    @abstractmethod
    def cdf(self, x: Array, quantile: Array, shape: Any = ()) -> Array: ...

    @abstractmethod
    def rough_inverse_cdf(self, probability: Array, quantile: Array) -> Array:
        """Good enough to start the search for the mode."""

    @abstractmethod
    def bin_terms(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> tuple[Array, Array]:
        """The bin's probability as `exp(exponent) * factor`, where the factor is not tiny in the tails.

        Logarithms are the dearest step, and the factors of several rows can share one.
        """

    def middle_and_width(self, quantile: Array, shape: Any) -> tuple[Any, Any]:
        """Where the law's shape puts its bulk, and how wide it makes it. Samplers move relative to these."""
        return 0.0, 1.0

    def jumps(self, width: np.ndarray, quantile: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """What the log probability gains once the mean is a distance `u` outside a bin of this width.

        These are the coefficients of `u ** 2` and of `u ** 3`, each for the lower edge and then the upper.
        """
        raise NotImplementedError

    def log_bin_probability(
        self, mean: Array, lower: Array, upper: Array, quantile: Array, shape: Any = ()
    ) -> Array:
        exponent, factor = self.bin_terms(mean, lower, upper, quantile, shape)
        return exponent + namespace(factor).log(factor)
