"""Simulation studies: a config becomes cells, each cell runs in chunks, and the chunks become a table."""

from ordqr_jax._study.running import study
from ordqr_jax._study.sources import simulate

__all__ = ["simulate", "study"]
