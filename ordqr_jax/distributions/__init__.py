"""Distributions that stay right far into the tails. Every function is elementwise and broadcasts."""

from ordqr_jax.distributions import asymmetric_laplace, gig, truncated_normal

__all__ = ["asymmetric_laplace", "gig", "truncated_normal"]
