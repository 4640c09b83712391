"""Draws of each group's effects given the population, from the nodes of a lattice that is shifted at random.

The shift puts a node anywhere with equal chance, and a node is picked by its share of the integral. So the
draws have the exact conditional law, but for the quadrature's own error.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._likelihood.groups import rules
from ordqr_jax._likelihood.groups.quadrature import Integrand
from ordqr_jax._likelihood.groups.sites import Placement, times
from ordqr_jax._numerics.cores import on_cores

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# So many points share one shift. Tiles are small, since few groups may be wanted.
_POINTS_AT_ONCE, _ROWS_AT_ONCE = 16, 512


def draw(
    integrand: Integrand,
    flat: Any,
    root: Any,
    spacing: float,
    places: Int[np.ndarray, " groups"],
    wanted: Int[np.ndarray, " wanted"],
    entropy: list[int],
) -> Float[np.ndarray, "points effects wanted"]:
    """One draw at each point. A group's draws do not depend on which others are wanted."""
    size, blocks = (
        root.shape[-1],
        [slice(i, i + _POINTS_AT_ONCE) for i in range(0, len(flat), _POINTS_AT_ONCE)],
    )
    lattices = [
        rules.lattice(size, spacing, shift)
        for shift in np.random.default_rng(entropy).random((len(blocks), size))
    ]
    found, column = np.empty((len(flat), size, len(wanted)), np.float32), np.full(len(places), -1)
    column[wanted] = np.arange(len(wanted))
    order = np.argsort(places, kind="stable")
    ordered = places[order]

    @np.errstate(all="ignore")
    def of_tile(task: tuple[slice, Integrand]) -> None:
        kinds, tile = task
        # Equal groups share their nodes' weights, and each picks a node for itself.
        groups = order[slice(*np.searchsorted(ordered, [kinds.start, kinds.stop]))]
        if not (is_wanted := column[groups] >= 0).any():
            return
        rng, own = np.random.default_rng([*entropy, 1, kinds.start]), places[groups[is_wanted]] - kinds.start
        for block, rule in zip(blocks, lattices, strict=True):
            placement = tile.place(flat[block], root[block])
            terms = tile.log_terms(flat[block], root[block], placement, rule)
            below = np.exp(np.maximum(terms - terms.max(axis=0), -60)).cumsum(axis=0)[..., own]
            heights = rng.random((below.shape[1], len(groups)))[:, is_wanted] * below[-1]
            nodes = rule.nodes.T[:, (below < heights).sum(axis=0)]
            effects = times(root[block], Placement(*(leaf[..., own] for leaf in placement)).at(nodes))
            found[block, :, column[groups[is_wanted]]] = effects.swapaxes(0, 1)

    on_cores(of_tile, list(integrand.tiles(_ROWS_AT_ONCE)))
    return found
