"""What every layer that runs JAX must know about the process and about XLA."""
