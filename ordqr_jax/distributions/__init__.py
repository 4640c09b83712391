"""Distributions that stay right far into the tails."""

from ordqr_jax.distributions import asymmetric_laplace, ghk, gig, truncated_normal

__all__ = ["asymmetric_laplace", "ghk", "gig", "truncated_normal"]
