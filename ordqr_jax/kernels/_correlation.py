"""Correlation matrices that are linear in their free entries `rho`, and coordinates that keep them valid.

Given the entries before it, each entry keeps the matrix positive definite on an interval (Joe 2006). Its
place in that interval, from -1 to 1, is a partial correlation, and the places range freely over a cube.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Form = Literal["unstructured", "exchangeable", "toeplitz"]
Rho = Float[Array, " free"]
# From (an entry's index, its interval's centre and radius, the entries so far) to (its value, any extra).
Choose = Callable[[Array, Array, Array, Rho], tuple[Array, Any]]


@dataclass(frozen=True)
class Structure:
    """`rho` holds each pair (0, 1), (0, 2), ..., (1, 2), ... not in `zeros`; or one value; or each lag's."""

    size: int
    form: Form = "unstructured"
    zeros: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        if self.form not in get_args(Form):
            raise ValueError(f"There is no correlation form {self.form!r}. Give one of {get_args(Form)}.")
        if self.zeros and self.form != "unstructured":
            raise ValueError(f"The {self.form} form cannot have zeros. Remove them, or the form.")
        if any(tuple(sorted(pair)) not in list(combinations(range(self.size), 2)) for pair in self.zeros):
            raise ValueError(
                f"zeros is {self.zeros}. Give pairs of different outcomes, from 0 to {self.size - 1}."
            )

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """For each entry of `rho`, the first pair of outcomes that has it."""
        every = list(combinations(range(self.size), 2))
        if self.form == "unstructured":
            return [pair for pair in every if pair not in self.zeros and pair[::-1] not in self.zeros]
        return every[: 1 if self.form == "exchangeable" else self.size - 1]

    @property
    def basis(self) -> Float[np.ndarray, "free size size"]:
        """The derivative of the matrix by each entry of `rho`."""
        basis = np.zeros((len(self.pairs), self.size, self.size))
        for upper, (i, j) in zip(basis, self.pairs, strict=True):
            if self.form == "unstructured":
                upper[i, j] = 1
            else:
                upper += np.eye(self.size, k=j) if self.form == "toeplitz" else 1 - np.tri(self.size)
        return basis + basis.mT

    def matrix(self, rho: Rho) -> Float[Array, "size size"]:
        return jnp.eye(self.size, dtype=rho.dtype) + (rho[:, None, None] * self.basis.astype(rho.dtype)).sum(
            0
        )

    def average(self, matrix: Float[Array, "size size"]) -> Rho:
        """The mean of the entries that each of `rho` stands for."""
        return (matrix * (self.basis / self.basis.sum(axis=(1, 2), keepdims=True)).astype(matrix.dtype)).sum(
            (1, 2)
        )

    @property
    def order(self) -> np.ndarray:
        """The order in which entries are filled in: the matrix grows by one outcome at a time."""
        return np.lexsort(np.transpose(self.pairs))

    @property
    def conditioning(self) -> np.ndarray:
        """For each entry, the outcomes that its partial correlation holds fixed."""
        given = np.zeros((len(self.pairs), self.size), bool)
        for row, (i, j) in zip(given, self.pairs, strict=True):
            if self.form == "toeplitz":
                row[1:j] = True
            elif self.form == "unstructured":
                row[:j] = [k < i or (k, j) not in self.pairs for k in range(j)]
        return given

    def walk(self, choose: Choose, dtype: Any) -> tuple[Rho, Any]:
        """Fill in `rho` one entry at a time. Also gives the extras of `choose`, stacked in `rho`'s order."""
        if not self.pairs:
            return jnp.zeros(0, dtype), jnp.zeros(0, dtype)
        order = self.order

        def fill(rho: Rho, entry: tuple[Array, Array, Array]) -> tuple[Rho, Any]:
            index, pair, given = entry
            value, extra = choose(index, *self._interval(rho, pair, given), rho)
            return jnp.where(np.arange(len(rho)) == index, value, rho), extra

        entries: Any = order, np.array(self.pairs)[order], self.conditioning[order]
        rho, extras = jax.lax.scan(fill, jnp.zeros(len(order), dtype), entries)
        return rho, extras[np.argsort(order)]

    def _interval(self, rho: Rho, pair: Array, given: Array) -> tuple[Array, Array]:
        if self.form == "exchangeable" or self.size == 2:
            lowest = jnp.asarray(-1 / (self.size - 1), rho.dtype)
            return (1 + lowest) / 2, (1 - lowest) / 2

        def condition(matrix: Array, outcome: tuple[Array, Array]) -> tuple[Array, None]:
            k, is_given = outcome
            return matrix - jnp.outer(matrix[k], matrix[k]) * is_given / jnp.where(
                is_given, matrix[k, k], 1
            ), None

        # The pair's own entry is still 0, so what conditioning takes from it is the interval's centre.
        partial = jax.lax.scan(condition, self.matrix(rho), (jnp.arange(self.size), given))[0]
        i, j = pair
        return -partial[i, j], jnp.sqrt(partial[i, i] * partial[j, j])

    def constrain(self, free: Rho) -> tuple[Rho, Float[Array, ""]]:
        """`rho` from the inverse tanh of its partial correlations, and the map's log Jacobian."""

        def choose(index: Array, centre: Array, radius: Array, _: Rho) -> tuple[Array, Array]:
            return centre + radius * jnp.tanh(free[index]), jnp.log(radius)

        rho, log_radii = self.walk(choose, free.dtype)
        return rho, (log_radii + 2 * (np.log(2) - jnp.logaddexp(free, -free))).sum()

    def unconstrain(self, rho: Rho) -> Rho:
        """The inverse of `constrain`."""

        def choose(index: Array, centre: Array, radius: Array, _: Rho) -> tuple[Array, Array]:
            return rho[index], jnp.arctanh((rho[index] - centre) / radius)

        return self.walk(choose, rho.dtype)[1]
