"""Probabilities averaged over the population of groups, whose effects add a normal term to each error."""

from __future__ import annotations

from functools import singledispatch
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr_jax._likelihood.links.base import Link
from ordqr_jax._likelihood.links.laplace import AsymmetricLaplace
from ordqr_jax._likelihood.links.normal import StandardNormal
from ordqr_jax._numerics.arrays import choose, namespace, smaller
from ordqr_jax._numerics.normal import scaled_tail

if TYPE_CHECKING:
    from jaxtyping import Array

# The nodes are the same for every row, so that a difference between two rows is smooth. They give four
# decimals until the effects' sd is about five times the error's.
_NODES = np.arange(-21, 22) / 4
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@singledispatch
def blurred_cdf(link: Link, x: Array, sd: Array, quantile: Any, shape: Any) -> Array:
    """`P(error + sd * standard normal <= x)`. Two laws have it in closed form."""
    pairs = zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True)
    return sum(weight * link.cdf(x - sd * node, quantile, shape) for node, weight in pairs)  # type: ignore[return-value]


def _normal(link: Link, x: Array, sd: Array, quantile: Any, shape: Any) -> Array:
    return link.cdf(x / namespace(sd).sqrt(1 + sd**2), quantile)


def _laplace(link: Link, x: Array, sd: Array, quantile: Any, shape: Any) -> Array:
    """Each side of the law is exponential, and so gives a tilted normal tail."""
    xp, p = namespace(x, sd, quantile), quantile
    # A row that no effect reaches has an sd of 0.
    sd = sd + 1e-100
    standard = x / sd
    height = xp.exp(-(standard**2) / 2)

    def tilted(rate: Any, signed: Array) -> Array:
        start = signed + rate * sd
        tail = height * scaled_tail(abs(start))
        return choose(start >= 0, tail, xp.exp(smaller(rate * sd * (start - rate * sd / 2), 0)) - tail)

    tail = height * scaled_tail(abs(standard))
    return choose(standard < 0, tail, 1 - tail) + p * tilted(1 - p, standard) - (1 - p) * tilted(p, -standard)


def evaluations(link: Link) -> int:
    """How many of the link's own cdfs cost as much as one that is blurred."""
    return {StandardNormal: 1, AsymmetricLaplace: 16}.get(type(link), len(_NODES))


blurred_cdf.register(StandardNormal, _normal)
blurred_cdf.register(AsymmetricLaplace, _laplace)
