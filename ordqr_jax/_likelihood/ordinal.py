"""The likelihood of one ordered outcome: an error law, a location, and optionally a scale and nominal terms.

    P(y <= j) = F((cutpoint[j] - w'nominal[j] - x'beta) / exp(z'scale))

A row holds x, z and w side by side. Sums over more than a few thousand rows are in float64.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._likelihood.rows import Rows, Span, arrange
from ordqr_jax._numerics.arrays import join, matmul, namespace

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from ordqr_jax._numerics.arrays import Array

_NOTHING: Any = np.zeros(0)


class Point(NamedTuple):
    """The numbers that the rows depend on, in units of the error's scale. Leading axes hold more points."""

    beta: Float[Array, "*points columns"]
    cutpoints: Float[Array, "*points cutpoints"]
    scale: Float[Array, "*points scale_columns"] = _NOTHING
    # All the cut-points' slopes on the first nominal column, then on the second, and so on.
    nominal: Float[Array, "*points nominal_slopes"] = _NOTHING
    shape: Float[Array, "*points shapes"] = _NOTHING

    def astype(self, dtype: Any) -> Point:
        return Point(*(part.astype(dtype) for part in self))


class Inputs(NamedTuple):
    """All that a row's probability depends on. Each is linear in the point, but for an infinite edge."""

    mean: Array
    lower: Array
    upper: Array
    log_scale: Array | None
    shape: tuple[Array, ...]


@dataclass(frozen=True)
class Likelihood:
    link: Link
    n_columns: int
    n_levels: int
    n_scale: int = 0
    n_nominal: int = 0

    @property
    def cost(self) -> float:
        """Rough nanoseconds for a row at a point, in NumPy."""
        return self.link.cost + 0.04 * self.n_columns + 3 * bool(self.n_scale) + self.n_nominal

    def arrange(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, dtype: type) -> Rows:
        """A stack of data sets, laid out for `total` and `totals`."""
        return arrange(x, y, weights, self.n_levels, dtype)

    def unflatten(self, flat: Array) -> Point:
        """The inverse of `join(*point)`."""
        cutpoints = self.n_levels - 1
        ends = accumulate([self.n_columns, cutpoints, self.n_scale, self.n_nominal * cutpoints])
        return Point(*(flat[..., start:end] for start, end in pairwise([0, *ends, None])))

    # One row.

    def _inputs(
        self, point: Point, x: Array, predict: Callable, at_edges: Callable, each: Callable
    ) -> Inputs:
        """The same model in any layout. `x[j]` is a column, and the three functions give the layout.

        `predict(coefficients, columns)` is a linear predictor. `at_edges(values, end)` gives the values of
        each row's lower and upper cut-point, or `-end` and `end` where it has none. `each(values)` lays out
        one number for each point.
        """
        k, s, cutpoints = self.n_columns, self.n_columns + self.n_scale, self.n_levels - 1
        lower, upper = at_edges(point.cutpoints, np.inf)
        for j in range(self.n_nominal):
            below, above = at_edges(point.nominal[..., j * cutpoints : (j + 1) * cutpoints], 0.0)
            lower, upper = lower - below * x[s + j], upper - above * x[s + j]
        log_scale = predict(point.scale, slice(k, s)) if self.n_scale else None
        shape = tuple(each(point.shape[..., i]) for i in range(point.shape.shape[-1]))
        return Inputs(predict(point.beta, slice(k)), lower, upper, log_scale, shape)

    def inputs(self, span: Span, point: Point, end: float = np.inf) -> Inputs:
        """Arrays of (*sets, points, members, groups), from a point with the axes (*sets, points, ...).

        `end` stands for the outer edge of the first and the last level.
        """
        xp, x, level = namespace(point.beta, span.x), span.x, span.level[..., None, :]
        flat = x.reshape(*x.shape[:-2], -1)
        # Products with indicators stand in for gathers, whose gradients are slow scatters.
        indicator = (level == xp.arange(self.n_levels, dtype=level.dtype)[:, None]).astype(x.dtype)

        def predict(coefficients: Array, columns: slice) -> Array:
            values = matmul(coefficients, flat[..., columns, :])
            return values.reshape(*values.shape[:-1], *x.shape[-2:])

        def at_edges(values: Array, outer: float) -> tuple[Array, Array]:
            bottom, top = (
                xp.where(level == j, min(outer, end), 0).astype(x.dtype) for j in (0, self.n_levels - 1)
            )
            lower, upper = matmul(values, indicator[..., 1:, :]), matmul(values, indicator[..., :-1, :])
            return (lower - bottom)[..., None, :], (upper + top)[..., None, :]

        columns = xp.moveaxis(x, -3, 0)[..., None, :, :]
        return self._inputs(point.astype(x.dtype), columns, predict, at_edges, lambda v: v[..., None, None])

    def _standard(self, inputs: Inputs) -> tuple[Array, Array, Array]:
        """The mean and the edges in units of the row's own scale."""
        mean, lower, upper, log_scale, _ = inputs
        if log_scale is None:
            return mean, lower, upper
        xp = namespace(log_scale)
        shrink = xp.exp(-log_scale)
        if xp is np:
            return mean * shrink, lower * shrink, upper * shrink
        # An infinite edge is kept out of the product, whose derivative would be NaN.
        lower, upper = (
            xp.where(xp.isinf(e), e, xp.where(xp.isinf(e), 0, e) * shrink) for e in (lower, upper)
        )
        return mean * shrink, lower, upper

    def log_probabilities(self, inputs: Inputs, quantile: Any) -> Array:
        return self.link.log_bin_probability(*self._standard(inputs), quantile, inputs.shape)

    # All the rows of one problem.

    def total(self, rows: Rows, quantile: Any, point: Point) -> Float[Array, ""]:
        """The log likelihood at one point, which can be differentiated twice."""
        x, level, weights = Span.of(rows)
        xp = namespace(point.beta, x)
        # As single rows, since XLA is slow to sum a gradient over the members of a group.
        level, weights = (xp.broadcast_to(leaf, x.shape[1:]).ravel() for leaf in (level, weights))
        inputs = self.inputs(Span(x.reshape(len(x), 1, -1), level, weights), Point(*(p[None] for p in point)))
        if self.n_nominal:
            # HMC's paths pass through points where cut-points cross, and need a finite gradient there.
            inputs = inputs._replace(
                upper=xp.where(inputs.upper > inputs.lower, inputs.upper, inputs.lower + 1e-3)
            )
        return (weights * self.log_probabilities(inputs, quantile)).astype(point.beta.dtype).sum()

    @np.errstate(all="ignore")
    def span_totals(self, span: Span, quantile: Any, points: Point) -> Float[Array, "*sets points"]:
        """In NumPy, the log likelihood of a few rows at a few points."""
        inputs = self.inputs(span, points)
        exponent, factor = self.link.bin_terms(*self._standard(inputs), quantile, inputs.shape)
        terms = exponent.sum(axis=-2) + np.log(factor.prod(axis=-2))
        return (terms * span.weights[..., None, :]).sum(axis=-1, dtype=float)

    def totals(self, rows: Rows, quantile: Any, points: Point) -> Float[Array, " points"]:
        """Under JAX, at a block of points. They go on the last axis, where XLA runs fastest on a CPU."""
        import jax
        import jax.numpy as jnp

        rows = jax.tree.map(jnp.asarray, rows)
        (columns, members, tiles, groups), point = rows.x.shape, points.astype(rows.x.dtype)

        def of_tile(tile: Array) -> Array:
            x, level = rows.x[:, :, tile], rows.level[tile]

            def predict(coefficients: Array, chosen: slice) -> Array:
                values = matmul(x.reshape(columns, -1)[chosen].T, coefficients.T)
                return values.reshape(members, groups, -1)

            def at_edges(values: Array, end: float) -> tuple[Array, ...]:
                edges = jnp.pad(values.T, [(1, 1), (0, 0)], constant_values=(-end, end))
                return tuple(edges.at[index].get(mode="promise_in_bounds") for index in (level, level + 1))

            inputs = self._inputs(point, x[..., None], predict, at_edges, lambda values: values)
            exponents, factors, standard = 0.0, 1.0, self._standard(inputs)
            for member in range(members):
                own = (part[member] if part.ndim == 3 else part for part in standard)
                exponent, factor = self.link.bin_terms(*own, quantile, inputs.shape)  # type: ignore[call-arg, arg-type]
                exponents, factors = exponents + exponent, factors * factor
            return matmul(rows.weights[tile], exponents + jnp.log(factors))

        zeros = jnp.zeros(len(points.beta), points.beta.dtype)
        return jax.lax.platform_dependent(
            cpu=lambda: jax.lax.fori_loop(0, tiles, lambda tile, total: total + of_tile(tile), zeros),
            # An accelerator needs many tiles at once to be kept busy.
            default=lambda: jax.lax.map(of_tile, jnp.arange(tiles), batch_size=64).astype(zeros.dtype).sum(0),
        )

    # Rows in a table's own order, for predictions, effects and LOO.

    def _of_table(self, point: Point, x: Array, at_edges: Callable) -> Inputs:
        def predict(coefficients: Array, columns: slice) -> Array:
            return (coefficients @ x[:, columns].T)[..., None, :]

        return self._inputs(point, x.T, predict, at_edges, lambda values: values[..., None, None])

    def units(self, point: Point, quantile: Any, x: Array, y: Int[Array, " rows"]) -> Array:
        """Each row's log likelihood, as (*points, rows)."""

        def at_edges(values: Array, end: float) -> tuple[Array, Array]:
            edges = join(np.array([-end]), values, np.array([end]))[..., None, :]
            return edges[..., y], edges[..., y + 1]

        return self.log_probabilities(self._of_table(point, x, at_edges), quantile)[..., 0, :]

    def at_cutpoints(self, point: Point, x: Array) -> Inputs:
        """Arrays of (*points, cutpoints, rows), with each cut-point in turn as the edge."""
        return self._of_table(point, x, lambda values, end: (values[..., None], values[..., None]))

    def cumulative(self, point: Point, quantile: Any, x: Array) -> Float[Array, "*points cutpoints rows"]:
        """The probability that each row is at or below each level but the last."""
        inputs = self.at_cutpoints(point, x)
        errors = inputs.upper - inputs.mean
        if inputs.log_scale is not None:
            errors *= namespace(errors).exp(-inputs.log_scale)
        return self.link.cdf(errors, quantile, inputs.shape)
