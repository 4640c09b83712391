"""The engine that runs on JAX. `cache`, `keys`, `notices`, `plan` and `forks` import without it."""
