"""Fits each group's site at one point, by matching the moments of its effects (Naylor and Smith 1982).

Moments need no derivatives, so kinks and heavy tails do no harm.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ordqr_jax._likelihood.groups import rules
from ordqr_jax._likelihood.groups.quadrature import Integrand, log_sum
from ordqr_jax._likelihood.groups.sites import Placement, Sites
from ordqr_jax._numerics.cores import on_cores

_MOST_ROUNDS = 40
_ROWS_AT_ONCE = 2**13
# Nodes cannot see a spread much below their spacing, so no variance shrinks by more than this in one round.
_LEAST_VARIANCE = 0.06
# Moments are trusted once they are this near to those that placed the nodes, in sds and as a ratio.
_NEAR, _SAME_VARIANCE = 1.0, 4.0
# Finite differences span this share of a coordinate's natural size.
_REACH = 0.01


def adapted(integrand: Integrand, flat: np.ndarray, root: np.ndarray) -> tuple[Integrand, float]:
    """The integrand with sites centred on this one point, and its log likelihood there."""

    @np.errstate(all="ignore")
    def of_tile(tile: Any) -> tuple[np.ndarray, np.ndarray, float]:
        placement, total = _matched(tile, flat[None], root[None])
        return *_sites(tile, flat, root, placement), total

    parts = on_cores(of_tile, [tile for _, tile in integrand.tiles(_ROWS_AT_ONCE)])
    precision, pull, totals = zip(*parts, strict=True)
    leaves: Any = flat, np.concatenate(precision, axis=-1), np.concatenate(pull, axis=-1)
    return replace(integrand, sites=Sites(*leaves)), sum(totals)


def _matched(tile: Integrand, flat: Any, root: Any) -> tuple[Placement, float]:
    size = root.shape[-1]
    rule, placement = rules.ladder(size, rules.first_lattice(size)), tile.place(flat, root)
    squares = (rule.nodes[:, :, None] * rule.nodes[:, None]).reshape(-1, size**2)
    for _ in range(_MOST_ROUNDS):
        terms = tile.log_terms(flat, root, placement, rule)[:, 0]
        log_total = log_sum(terms)
        total = float((log_total + placement.log_determinant[0]) @ tile.panel.copies)
        if not np.isfinite(total):
            return placement, -np.inf
        shares = np.exp(np.maximum(terms - log_total, -60)).T
        shares /= shares.sum(axis=1, keepdims=True)
        step = shares @ rule.nodes
        is_far = (step**2).sum(axis=1) > _NEAR**2
        # A long step keeps a share of its square, so that the nodes widen until they hold the mass.
        outer = (1 - 0.1 * is_far)[:, None, None] * step[:, :, None] * step[:, None]
        variances, axes = np.linalg.eigh((shares @ squares).reshape(-1, size, size) - outer)
        sds = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        scale: Any = np.einsum("ijpg,gjk->ikpg", placement.scale, axes * sds[:, None])
        log_determinant = placement.log_determinant + np.log(sds).sum(axis=1)
        placement = Placement(placement.at(step.T[:, None]), scale, log_determinant)
        if not is_far.any() and np.abs(np.log(sds**2)).max() < np.log(_SAME_VARIANCE):
            break
    return placement, total


def _sites(tile: Integrand, flat: Any, root: Any, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the pull that give these moments, and that move the mean as the point moves."""
    size, steps = len(root), _steps(tile, flat)
    rule = rules.gauss_hermite(size, 3)
    points = flat + np.eye(len(flat) + 1, len(flat), -1) * steps
    repeated = Placement(*(leaf.repeat(len(points), axis=-2) for leaf in placement))
    terms = tile.log_terms(points, root[None], repeated, rule)
    # A change in the log density moves the mean by its covariance with the effects.
    moments = rule.nodes.T * np.exp(rule.log_weights - (rule.nodes**2).sum(axis=1) / 2)
    changes = np.nan_to_num((terms[:, 1:] - terms[:, :1]) / steps[:, None], posinf=0, neginf=0)
    scale = placement.scale[:, :, 0].transpose(2, 0, 1)
    means = np.concatenate([placement.mean.T.mT, scale @ np.tensordot(moments, changes, 1).T.mT], axis=-1)
    # Heavy tails can leave a group less certain than the population, which no normal site can say.
    variances, axes = np.linalg.eigh(scale @ scale.mT)
    inverse = (axes / np.clip(variances, 1e-30, 1)[:, None]) @ axes.mT
    back = np.linalg.pinv(root)
    return np.moveaxis(back.T @ (inverse - np.eye(size)) @ back, 0, -1), np.moveaxis(
        back.T @ inverse @ means, 0, -1
    )


def _steps(tile: Integrand, flat: Any) -> np.ndarray:
    likelihood = tile.likelihood
    gaps = np.diff(likelihood.unflatten(flat).cutpoints)
    location = min(float(likelihood.link.spread(tile.quantile)), 10 * gaps.min(initial=np.inf))
    return _REACH * np.where(
        np.arange(len(flat)) < likelihood.n_columns + likelihood.n_levels - 1, location, 1
    )
