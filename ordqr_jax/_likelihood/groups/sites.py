"""A normal approximation to what each group's rows say of its effects.

With the population's law it gives, at any point and without a search, roughly where the effects lie. That
centres and scales the quadrature's nodes, and the coordinates in which HMC moves the effects. A poor
approximation costs nodes or steps, and never changes the posterior.

A group's effects are `root @ u`, where `u` is standard normal in the population. Groups lie along the last
axis and the small matrices' axes come first, so that the work is elementwise.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordqr_jax._numerics.arrays import join, matmul, namespace

if TYPE_CHECKING:
    from jaxtyping import Array, Float


class Sites(NamedTuple):
    """The log likelihood of effects `b` is about `b @ pull @ (1, point - centre) - b @ precision @ b / 2`."""

    centre: Float[Array, " size"]
    precision: Float[Array, "effects effects groups"]
    pull: Float[Array, "effects size+1 groups"]

    @staticmethod
    def silent(effects: int, size: int, groups: int) -> Sites:
        leaves: Any = (
            np.zeros(size),
            np.zeros((effects, effects, groups)),
            np.zeros((effects, size + 1, groups)),
        )
        return Sites(*leaves)

    def part(self, groups: Any) -> Sites:
        return Sites(self.centre, self.precision[..., groups], self.pull[..., groups])

    def pull_at(self, flat: Float[Array, "points size"]) -> Float[Array, "effects points groups"]:
        return matmul(join(np.ones(1), flat - self.centre), self.pull)


class Placement(NamedTuple):
    """`u = mean + scale @ t`, where `t` is roughly standard normal given the group's rows."""

    mean: Float[Array, "effects points groups"]
    scale: Float[Array, "effects effects points groups"]
    log_determinant: Float[Array, "points groups"]

    def at(self, t: Float[Array, "effects points groups"]) -> Float[Array, "effects points groups"]:
        return self.mean + (self.scale * t).sum(axis=1)


def place(
    precision: Float[Array, "effects effects groups"],
    pull: Float[Array, "effects points groups"],
    root: Float[Array, "points effects effects"],
) -> Placement:
    xp, size = namespace(precision, pull, root), len(precision)
    by_effect, identity = xp.transpose(root, (2, 0, 1)), np.eye(size)[..., None, None]
    pairs = (by_effect[:, None, :, :, None] * by_effect[None, :, :, None, :]).reshape(size, size, -1, size**2)
    left = identity + matmul(pairs, precision.reshape(size**2, -1))
    # Gram-Schmidt in the metric of the precision gives a root of its inverse.
    basis, columns, log_determinant = identity, [], 0.0
    for j in range(size):
        shrink = 1 / xp.sqrt(left[j, j])
        columns.append(basis[:, j] * shrink)
        log_determinant = log_determinant + xp.log(shrink)
        if j < size - 1:
            shares = left[j] * shrink
            left, basis = left - shares[:, None] * shares, basis - columns[j][:, None] * shares
    scale = xp.stack(columns, axis=1)
    standard_pull = times(root.mT, pull)
    mean = (scale * (scale * standard_pull[:, None]).sum(axis=0)).sum(axis=1)
    return Placement(mean, scale, log_determinant)  # type: ignore[arg-type]


def times(
    root: Float[Array, "points effects effects"], u: Float[Array, "effects ... points groups"]
) -> Array:
    """Each point's matrix times each of its groups' vectors."""
    rows = namespace(root, u).transpose(root, (1, 2, 0))
    return (rows.reshape(*rows.shape[:2], *[1] * (u.ndim - 3), -1, 1) * u).sum(axis=1)
