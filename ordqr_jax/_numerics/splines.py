"""Smooth interpolation between scattered nodes in a few dimensions."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float


class Spline(NamedTuple):
    """A quadratic plus a multiple of the cubed distance from each node.

    >>> nodes = np.arange(4.0)[None]
    >>> Spline.through(nodes, nodes**2)(np.array([[1.5]])).round(6)
    array([[2.25]])
    """

    nodes: Float[np.ndarray, "dimension nodes"]
    coefficients: Float[np.ndarray, "outputs terms"]

    @staticmethod
    def through(
        nodes: Float[np.ndarray, "dimension nodes"], values: Float[np.ndarray, "outputs nodes"]
    ) -> Spline:
        terms, count = _terms(nodes, nodes), nodes.shape[1]
        system = np.zeros((len(terms), len(terms)))
        system[:, :count], system[:count] = terms, terms.T
        # Where the nodes leave a term of the quadratic open, this sets it to 0.
        system[count:, count:] = -1e-8 * np.eye(len(terms) - count)
        return Spline(nodes, values @ np.linalg.inv(system)[:count])

    def __call__(self, points: Float[np.ndarray, "dimension points"]) -> Float[np.ndarray, "outputs points"]:
        return self.coefficients @ _terms(self.nodes, points)


def _terms(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    squares = sum((node[:, None] - point) ** 2 for node, point in zip(nodes, points, strict=True))
    padded = [np.ones(points.shape[1]), *points]
    quadratic = [first * second for i, first in enumerate(padded) for second in padded[i:]]
    return np.vstack([squares * np.sqrt(squares), *quadratic])
