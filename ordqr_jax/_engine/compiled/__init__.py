"""The engine that runs on JAX. `cache`, `keys`, `notices` and `plan` import without it."""
