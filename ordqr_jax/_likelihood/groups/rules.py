"""Quadrature rules for a function of one or two numbers that is roughly the standard normal density.

Gauss-Hermite rules suit a smooth function that is nearly normal. Kinks and long tails do better with the
trapezoid rule, on a lattice that spreads out away from the centre.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

# For each dimension, from coarse to fine: Gauss-Hermite's nodes on each axis, then the lattices' spacings.
_ORDERS = {1: (5, 7, 10, 14), 2: (3, 4, 5, 7, 9)}
_SPACINGS = {1: (0.6, 0.4, 0.27, 0.18, 0.12, 0.08, 0.05, 0.03), 2: (0.9, 0.7, 0.52, 0.38, 0.27, 0.19, 0.13)}
# A lattice fills this radius. It is then stretched by a sinh of this scale, to reach 11 sds.
_RADIUS, _STRETCH = 5.5, 2.5
# A turn keeps a lattice's rows from lying along a kink, where their errors would add up.
_TURN = 0.5536


class Rule(NamedTuple):
    """The integral of `f` over `(2 pi) ** (dimension / 2)` is about `exp(log_weights) @ f(nodes)`."""

    nodes: Float[Any, "nodes dimension"]
    log_weights: Float[Any, " nodes"]

    def padded(self, size: int) -> Rule:
        """With more nodes that weigh nothing, so that several rules can be stacked."""
        short = 0, size - len(self.nodes)
        return Rule(
            np.pad(self.nodes, [short, (0, 0)]), np.pad(self.log_weights, short, constant_values=-np.inf)
        )

    def trimmed(self) -> Rule:
        return Rule(*(leaf[np.isfinite(self.log_weights)] for leaf in self))


@cache
def gauss_hermite(dimension: int, order: int) -> Rule:
    line, weights = np.polynomial.hermite_e.hermegauss(order)
    log_weights = np.log(weights / weights.sum()) + line**2 / 2
    nodes, parts = (np.array(list(product(each, repeat=dimension))) for each in (line, log_weights))
    return Rule(nodes, parts.sum(axis=1))


def lattice(dimension: int, spacing: float, shift: Any = 0.0) -> Rule:
    """`shift` moves the lattice by that share of its spacing along each axis."""
    reach = math.ceil(_RADIUS / spacing) + 1
    points = spacing * (np.array(list(product(range(-reach, reach + 1), repeat=dimension))) + shift)
    points = points[np.linalg.norm(points, axis=1) <= _RADIUS]
    if dimension == 2:
        points = points @ np.array([[math.cos(_TURN), math.sin(_TURN)], [-math.sin(_TURN), math.cos(_TURN)]])
    radii = np.linalg.norm(points, axis=1) / _STRETCH + 1e-300
    stretch = np.sinh(radii) / radii
    volumes = np.cosh(radii) * stretch ** (dimension - 1) * (spacing / math.sqrt(2 * math.pi)) ** dimension
    return Rule(points * stretch[:, None], np.log(volumes))


def n_rungs(dimension: int) -> int:
    return len(_ORDERS[dimension]) + len(_SPACINGS[dimension])


def first_lattice(dimension: int) -> int:
    return len(_ORDERS[dimension])


@cache
def ladder(dimension: int, rung: int) -> Rule:
    """Rules from coarse to fine. Each has about half as many nodes again as the last, or more."""
    if rung < first_lattice(dimension):
        return gauss_hermite(dimension, _ORDERS[dimension][rung])
    return lattice(dimension, _SPACINGS[dimension][rung - first_lattice(dimension)])


def spacing(dimension: int, rung: int) -> float:
    """That of a lattice which is at least as good as this rung."""
    return _SPACINGS[dimension][max(rung - first_lattice(dimension), 0)]
