"""The likelihood of each group with its effects integrated out, by adaptive quadrature.

    L[group] = integral of prod over rows P(y | x'beta + covariates' root u) normal(u) du

Points and roots have one leading axis. Both are in units of the error's scale.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._likelihood.groups.panel import Panel
from ordqr_jax._likelihood.groups.rules import Rule
from ordqr_jax._likelihood.groups.sites import Placement, Sites, place, times
from ordqr_jax._likelihood.ordinal import Likelihood
from ordqr_jax._numerics.arrays import join, map_leaves, matmul, namespace
from ordqr_jax._numerics.cores import on_cores

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    Flat = Float[Array, "points size"]
    Roots = Float[Array, "points effects effects"]

# So many rows, rows times points, and rows times points times nodes keep NumPy's temporaries in the cache.
ROWS_AT_ONCE, _PAIRS_AT_ONCE, _NUMBERS_AT_ONCE = 2**11, 2**14, 2**16
_MOST_POINTS = 64


@dataclass(frozen=True)
class Integrand:
    """One problem's groups, or some of them."""

    likelihood: Likelihood
    quantile: Any
    panel: Panel
    sites: Sites

    def tiles(self, most_rows: int = ROWS_AT_ONCE) -> Iterator[tuple[slice, Integrand]]:
        for groups, panel in self.panel.tiles(most_rows):
            yield groups, Integrand(self.likelihood, self.quantile, panel, self.sites.part(groups))

    def place(self, flat: Flat, root: Roots) -> Placement:
        return place(self.sites.precision, self.sites.pull_at(flat), root)

    def log_terms(
        self, flat: Flat, root: Roots, placement: Placement, rule: Rule
    ) -> Float[Array, "nodes points groups"]:
        """Each node's part of each integral, without the placement's determinant."""
        panel, xp, dtype = self.panel, namespace(flat, rule.nodes), self.panel.span.x.dtype
        inputs = self.likelihood.inputs(panel.span, self.likelihood.unflatten(flat))
        inputs = map_leaves(lambda leaf: leaf[:, 0], inputs)
        # The effects, and so each row's mean, are linear in (1, node).
        nodes = join(np.ones(1), rule.nodes).astype(dtype)
        affine = xp.concatenate([placement.mean[:, None], placement.scale], axis=1)
        by_row = xp.take(times(root, affine).astype(dtype), panel.group, axis=-1)
        loadings = (by_row * panel.covariates[:, None, None]).sum(axis=0)
        loadings = xp.concatenate([loadings[:1] + inputs.mean, loadings[1:]])
        affine = affine.astype(dtype).reshape(*affine.shape[:2], -1)

        def at(chosen: Array) -> Array:
            means = matmul(chosen, loadings.reshape(len(loadings), -1)).reshape(-1, *loadings.shape[1:])
            rows = self.likelihood.log_probabilities(inputs._replace(mean=means), self.quantile)
            sums = panel.sum_by_group(rows * panel.span.weights)
            return sums - (matmul(chosen, affine) ** 2).sum(axis=0).reshape(sums.shape) / 2

        step = max(1, _NUMBERS_AT_ONCE // loadings[0].size) if xp is np else len(nodes)
        terms = xp.concatenate([at(nodes[start : start + step]) for start in range(0, len(nodes), step)])
        return terms + rule.log_weights.astype(terms.dtype)[:, None, None]

    def log_integrals(self, flat: Flat, root: Roots, rule: Rule) -> Float[Array, "points groups"]:
        placement = self.place(flat, root)
        return log_sum(self.log_terms(flat, root, placement, rule)) + placement.log_determinant

    def totals(self, flat: Flat, root: Roots, rule: Rule) -> Float[Array, " points"]:
        """The log likelihood of all the groups."""
        if namespace(flat, rule.nodes) is not np:
            return matmul(self.log_integrals(flat, root, rule), self.panel.copies)
        tiles = [tile for _, tile in self.tiles()]

        def score(flat: Flat, root: Roots) -> Any:
            each: Any = (tile.log_integrals(flat, root, rule) * tile.panel.copies for tile in tiles)
            return sum(values.sum(axis=1) for values in each)

        return self._in_blocks(score, flat, root)

    def by_group(self, flat: Flat, root: Roots, rule: Rule) -> Float[np.ndarray, "points groups"]:
        """In NumPy, `log_integrals` at any number of points."""
        return self._in_blocks(partial(self.log_integrals, rule=rule), flat, root)

    def _in_blocks(self, function: Callable, flat: Flat, root: Roots) -> Any:
        # Blocks have one size, so that no result's rounding depends on which other points are scored.
        size = min(_PAIRS_AT_ONCE // min(len(self.panel.group), ROWS_AT_ONCE), _MOST_POINTS)
        blocks = np.minimum(np.arange(-(-len(flat) // size) * size), len(flat) - 1).reshape(-1, size)

        @np.errstate(all="ignore")
        def of_block(block: np.ndarray) -> Any:
            return function(flat[block], root[block])

        return np.concatenate(on_cores(of_block, list(blocks)))[: len(flat)]


def log_sum(terms: Float[Array, "nodes ..."]) -> Array:
    xp = namespace(terms)
    if xp is not np:
        from jax.nn import logsumexp

        return logsumexp(terms, axis=0)
    top = terms.max(axis=0)
    # Far smaller numbers would be subnormal, on which processors are slow.
    return top.astype(float) + np.log(np.exp(np.maximum(terms - top, -60)).sum(axis=0))  # type: ignore[return-value]
