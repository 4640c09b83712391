"""Correlation matrices that are linear in their free entries `rho`, and coordinates that keep them valid.

Given the entries before it, each entry keeps the matrix positive definite on an interval (Joe 2006). Its
place in that interval, from -1 to 1, is a partial correlation, and the places range freely over a cube.
NumPy arrays may have leading axes here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Array, Float

from ordqr_jax._numerics.arrays import matmul, namespace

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
        entries = matmul(rho, self.basis.astype(rho.dtype).reshape(-1, self.size**2))
        return np.eye(self.size, dtype=rho.dtype) + entries.reshape(*rho.shape[:-1], self.size, self.size)

    def average(self, matrix: Float[Array, "size size"]) -> Rho:
        """The mean of the entries that each of `rho` stands for."""
        shares = self.basis / self.basis.sum(axis=(1, 2), keepdims=True)
        return (matrix[..., None, :, :] * shares.astype(matrix.dtype)).sum(axis=(-2, -1))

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

    def walk(self, choose: Choose, like: Rho) -> tuple[Rho, Any]:
        """Fill in a `rho` shaped as `like`, one entry at a time. Also gives the extras of `choose`."""
        xp, order = namespace(like), self.order
        rho = xp.zeros_like(like)
        if not self.pairs:
            return rho, rho

        def fill(rho: Rho, entry: tuple[Array, Array, Array]) -> tuple[Rho, Any]:
            index, pair, given = entry
            value, extra = choose(index, *self._interval(rho, pair, given), rho)
            return xp.where(np.arange(len(order)) == index, value[..., None], rho), extra

        rho, extras = _scan(fill, rho, (order, np.array(self.pairs)[order], self.conditioning[order]))
        return rho, xp.moveaxis(extras[np.argsort(order)], 0, -1)

    def _interval(self, rho: Rho, pair: Array, given: Array) -> tuple[Array, Array]:
        xp = namespace(rho)
        if self.form == "exchangeable" or self.size == 2:
            lowest = xp.full(rho.shape[:-1], -1 / (self.size - 1), rho.dtype)
            return (1 + lowest) / 2, (1 - lowest) / 2

        def condition(matrix: Array, outcome: tuple[Array, Array]) -> tuple[Array, Any]:
            k, is_given = outcome
            if xp is np and not is_given:
                return matrix, 0.0
            row, pivot = matrix[..., k, :], xp.where(is_given, matrix[..., k, k], 1)
            return matrix - row[..., None] * (row * is_given / pivot[..., None])[..., None, :], 0.0

        # The pair's own entry is still 0, so what conditioning takes from it is the interval's centre.
        partial = _scan(condition, self.matrix(rho), (np.arange(self.size), given))[0]
        i, j = pair
        return -partial[..., i, j], xp.sqrt(partial[..., i, i] * partial[..., j, j])

    def constrain(self, free: Rho) -> tuple[Rho, Float[Array, ""]]:
        """`rho` from the inverse tanh of its partial correlations, and the map's log Jacobian."""
        xp = namespace(free)
        # The second is the log of the square root of one less each partial correlation's square.
        partials, log_rests = xp.tanh(free), math.log(2) - xp.logaddexp(free, -free)

        def choose(index: Array, centre: Array, radius: Array, _: Rho) -> tuple[Array, Array]:
            return centre + radius * partials[..., index], xp.log(radius)

        restricted = self.form != "unstructured" or self.zeros
        rho, log_radii = self.walk(choose, free) if restricted else self._from_partials(partials, log_rests)
        return rho, (log_radii + 2 * log_rests).sum(axis=-1)

    def _from_partials(self, partials: Rho, log_rests: Rho) -> tuple[Rho, Rho]:
        """The unrestricted walk in closed form, and terms that add up to the sum of its log radii."""
        xp, upper = namespace(partials), np.triu(self.basis).astype(partials.dtype)
        partial, log_rest = ((each[..., None, None] * upper).sum(axis=-3) for each in (partials, log_rests))
        earlier = np.tri(self.size, k=-1, dtype=upper.dtype)
        root = (partial + np.eye(self.size, dtype=upper.dtype)) * xp.exp(matmul(earlier, log_rest))
        narrowed = self.size - 2 - np.array([first for first, _ in self.pairs], upper.dtype)
        return self.average(matmul(root.mT, root)), narrowed * log_rests

    def unconstrain(self, rho: Rho) -> Rho:
        """The inverse of `constrain`."""

        def choose(index: Array, centre: Array, radius: Array, _: Rho) -> tuple[Array, Array]:
            return rho[..., index], namespace(rho).arctanh((rho[..., index] - centre) / radius)

        return self.walk(choose, rho)[1]


def _scan(step: Callable, carry: Any, inputs: tuple) -> tuple[Any, Any]:
    """`jax.lax.scan`, or the same loop in Python for a NumPy array."""
    if namespace(carry) is not np:
        return jax.lax.scan(step, carry, inputs)
    outputs = []
    for each in zip(*inputs, strict=True):
        carry, output = step(carry, each)
        outputs.append(output)
    return carry, np.stack(outputs)
