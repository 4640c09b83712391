"""The ordinal quantile likelihood as a NumPyro distribution, for models of your own."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ordqr_jax._errors import InputError
from ordqr_jax.distributions import asymmetric_laplace

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("This module needs NumPyro: pip install 'ordqr-jax[numpyro]'") from error

__all__ = ["OrderedAsymmetricLaplace"]


class OrderedAsymmetricLaplace(Distribution):
    """The number of `cutpoints` below `predictor + scale * error`, from 0 to `cutpoints.shape[-1]`.

    The error is standard asymmetric Laplace, so `predictor` is the latent variable's `quantile`-th quantile.
    All arguments broadcast, except for the last axis of `cutpoints`, which must increase.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "predictor": constraints.real,
        "cutpoints": constraints.ordered_vector,
        "quantile": constraints.open_interval(0.0, 1.0),
        "scale": constraints.positive,
    }
    has_enumerate_support = True

    def __init__(
        self,
        predictor: ArrayLike,
        cutpoints: ArrayLike,
        quantile: ArrayLike = 0.5,
        scale: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.predictor, self.cutpoints = jnp.asarray(predictor), jnp.asarray(cutpoints)
        self.quantile, self.scale = jnp.asarray(quantile), jnp.asarray(scale)
        if not self.cutpoints.ndim:
            raise InputError("cutpoints needs a last axis to lie along. For two levels, give a list of one.")
        shapes = self.predictor.shape, self.cutpoints.shape[:-1], self.quantile.shape, self.scale.shape
        super().__init__(jnp.broadcast_shapes(*shapes), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> Any:  # type: ignore[override]
        return constraints.integer_interval(0, self.cutpoints.shape[-1])

    @property
    def probs(self) -> Array:
        """The probability of each level, on the last axis."""
        return jnp.moveaxis(jnp.exp(self.log_prob(self.enumerate_support())), 0, -1)

    def enumerate_support(self, expand: bool = True) -> Array:
        levels = jnp.arange(self.cutpoints.shape[-1] + 1).reshape(-1, *(1,) * len(self.batch_shape))
        return jnp.broadcast_to(levels, (len(levels), *self.batch_shape)) if expand else levels

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        error = asymmetric_laplace.sample(key, self.quantile, self.shape(sample_shape))
        return jnp.sum((self.predictor + self.scale * error)[..., None] > self.cutpoints, axis=-1)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        last = self.cutpoints.shape[-1]
        # Products with indicators stand in for gathers, whose gradients are slow scatters.
        level = jnp.asarray(value)[..., None] == jnp.arange(last + 1)

        def edge(chosen: Array) -> Array:
            return (jnp.sum(chosen * self.cutpoints, axis=-1) - self.predictor) / self.scale

        lower = jnp.where(level[..., 0], -jnp.inf, edge(level[..., 1:]))
        upper = jnp.where(level[..., last], jnp.inf, edge(level[..., :-1]))
        # A value that is no level gets an empty bin, and so no probability.
        return asymmetric_laplace.log_bin_probability(lower, upper, self.quantile)
