"""A whole model: its parts, the problem that they work on, and the ways to sample it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ordqr_jax._models.base.checks import Checks
from ordqr_jax._models.base.data import Data, Layout
from ordqr_jax._models.base.density import Density
from ordqr_jax._models.base.method import Method
from ordqr_jax._models.base.naming import Naming
from ordqr_jax._models.base.predictions import Predictions
from ordqr_jax._models.base.truths import Truths
from ordqr_jax._models.base.types import P
from ordqr_jax._models.prior import Prior

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Model(Naming, Density[P], Predictions, Checks[P], Truths):
    """The structure of a model, for data of one layout. It holds no numbers, so it can key a program."""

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
    def is_bounded(self) -> bool:
        """Whether the prior rules out some positions. It never rules out the start."""
        return False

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

    @abstractmethod
    def problem(
        self, data: Data, quantiles: Float[np.ndarray, " quantiles"], prior: Prior, dtype: type, latent: bool
    ) -> P:
        """A batch of problems. Either `quantiles` (NaN for a model without) or `data` has one entry.

        `dtype` is for per-row arrays. With `latent`, all weights are 1 and a Gibbs sampler will run.
        """
