"""The coordinates in which a model with one outcome is sampled.

The position is (u, delta, extras) or, with two cut-points fixed, (u, delta, log sigma, extras). The whitened
coefficients are `origin + sigma * u`: the likelihood is concave in u, and so nearer to normal than in the
coefficients. With a scale equation or a shape, all three are measured in the `frame` of extras.py.
Positions and parameters may have leading axes, and be NumPy's arrays or JAX's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._likelihood.ordinal import Point
from ordqr_jax._models.univariate.extras import frame
from ordqr_jax._models.univariate.problem import Problem
from ordqr_jax._models.univariate.structure import Structure
from ordqr_jax._numerics.arrays import apply, join, namespace, running_total
from ordqr_jax._numerics.cutpoints import to_cutpoints, to_delta

if TYPE_CHECKING:
    from jaxtyping import Float, PRNGKeyArray

    from ordqr_jax._models.base import Parameters, Position, Scalar
    from ordqr_jax._numerics.arrays import Array

NO_EXTRAS: Any = np.zeros(0)


@dataclass(frozen=True)
class Coordinates(Structure):
    def cutpoints(self, delta: Array) -> Float[Array, "*points cutpoints"]:
        return to_cutpoints(delta, self.anchor, self.fixed)

    def _origin(self, problem: Problem) -> Array:
        return problem.shift[..., None] * problem.constant

    def pack(
        self, problem: Problem, white: Array, delta: Array, sigma: Any = 1.0, extras: Array = NO_EXTRAS
    ) -> Position:
        """The position, from whitened coefficients, delta, the scale and the extras' own coordinates."""
        xp = namespace(white, sigma)
        sigma = xp.asarray(sigma)[..., None]
        u, log_sigma = (
            ((white - self._origin(problem)) / sigma, xp.log(sigma)) if self.fixed else (white, None)
        )
        if frame := self._frame(problem, extras):
            log_width, middle = frame
            u = u * xp.exp(-log_width) + middle
            delta, log_sigma = (delta, log_sigma + log_width) if self.fixed else (delta - log_width, None)
        return join(u, delta, *[log_sigma] * bool(self.fixed), extras)

    def _frame(self, problem: Problem, extras: Array) -> tuple[Array, Array] | None:
        if not self.is_framed:
            return None
        point = self._with_extras(NO_EXTRAS, NO_EXTRAS, extras)
        log_width, middle = frame(self.link, problem.extras, point, problem.quantile, problem.constant)
        return log_width[..., None], middle

    def _plain(self, problem: Problem, position: Position) -> tuple[Array, Array, Any, Any]:
        """u, delta and log sigma out of their frame, and the log Jacobian of that."""
        k, end = self.n_columns, self.n_columns + self.n_delta
        u, delta, log_sigma = (
            position[..., :k],
            position[..., k:end],
            position[..., end] if self.fixed else 0.0,
        )
        if not (frame := self._frame(problem, self._extras(position))):
            return u, delta, log_sigma, 0.0
        log_width, middle = frame
        delta, log_sigma = (delta, log_sigma - log_width[..., 0]) if self.fixed else (delta + log_width, 0.0)
        return (u - middle) * namespace(u).exp(log_width), delta, log_sigma, k * log_width[..., 0]

    def _whitened(self, problem: Problem, u: Array, log_sigma: Any) -> tuple[Array, Scalar]:
        if not self.fixed:
            return u, namespace(u).ones(())
        sigma = namespace(u).exp(log_sigma)
        return self._origin(problem) + sigma[..., None] * u, sigma

    def unpack(self, problem: Problem, position: Position) -> tuple[Array, Array, Scalar]:
        """The inverse of `pack`, but for the extras."""
        u, delta, log_sigma, _ = self._plain(problem, position)
        white, sigma = self._whitened(problem, u, log_sigma)
        return white, delta, sigma

    def _extras(self, position: Position) -> Array:
        return position[..., self.n_columns + self.n_delta + bool(self.fixed) :]

    def _with_extras(self, beta: Array, cutpoints: Array, extras: Array) -> Point:
        scale = self.likelihood.n_scale
        shape = scale + self.likelihood.n_nominal * (self.n_levels - 1)
        return Point(beta, cutpoints, extras[..., :scale], extras[..., scale:shape], extras[..., shape:])

    def standardised(self, problem: Problem, position: Position) -> tuple[Array, Array]:
        """The whitened coefficients and the cut-points, in units of the error's scale."""
        u, delta, log_sigma, _ = self._plain(problem, position)
        cutpoints = self.cutpoints(delta)
        if self.fixed:
            cutpoints = (cutpoints - problem.shift[..., None]) / namespace(u).exp(log_sigma)[..., None]
        return u, cutpoints

    def point(self, problem: Problem, position: Position) -> Point:
        return self._with_extras(*self.standardised(problem, position), self._extras(position))

    def start(self, problem: Problem) -> Position:
        # No slopes, and cut-points that match the levels' frequencies.
        xp, cumulative = namespace(problem.counts), running_total(problem.counts + 0.5)
        shares = cumulative[..., :-1] / cumulative[..., -1:]
        edges = self.link.rough_inverse_cdf(shares, problem.quantile[..., None])
        first, sigma = 0.0, xp.ones(1)
        if self.fixed:
            second = edges[..., 1:2] if self.anchor == "first_second" else edges[..., -1:]
            first, sigma = self.fixed[0], (self.fixed[1] - self.fixed[0]) / (second - edges[..., :1])
        white = (first - sigma * edges[..., :1]) * problem.constant
        delta = to_delta(sigma * edges, self.anchor)
        return self.pack(problem, white, delta, sigma[..., 0], problem.extras.prior.mean)

    # Parameters.

    def report(self, problem: Problem, position: Position, key: PRNGKeyArray | None = None) -> Parameters:
        white, delta, sigma = self.unpack(problem, position)
        return join(
            apply(problem.basis, white),
            delta,
            *[sigma[..., None]] * bool(self.fixed),
            self.cutpoints(delta)[..., self.free_cutpoints],
            apply(problem.extras.basis, self._extras(position)),
        )

    def read(self, parameters: Parameters) -> tuple[Array, Array, Scalar]:
        """beta, delta and sigma."""
        blocks = self.split(parameters)
        sigma = blocks["sigma"][..., 0] if self.fixed else namespace(parameters).ones((), parameters.dtype)
        return blocks["beta"], blocks["delta"], sigma

    def _read_extras(self, parameters: Parameters) -> Array:
        start = self.n_columns + 2 * self.n_delta + bool(self.fixed)
        return parameters[..., start : start + sum(map(len, self.extra_blocks.values()))]

    def position(self, problem: Problem, parameters: Parameters) -> Position:
        beta, delta, sigma = self.read(parameters)
        extras = apply(problem.extras.inverse_basis, self._read_extras(parameters))
        return self.pack(problem, apply(problem.inverse_basis, beta), delta, sigma, extras)

    def raw_point(self, parameters: Parameters) -> Point:
        """As `point`, for rows in the data's own units."""
        beta, delta, sigma = self.read(parameters)
        scaled = beta / sigma[..., None], self.cutpoints(delta) / sigma[..., None]
        return self._with_extras(*scaled, self._read_extras(parameters))
