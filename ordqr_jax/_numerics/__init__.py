"""Array functions that run on NumPy and under JAX alike, and that never import JAX for NumPy's sake."""
