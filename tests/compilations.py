"""Counts what XLA compiles, by the engine or by any other use of JAX."""

from contextlib import contextmanager


@contextmanager
def compilations():
    """Gives a list that gains the name of each program that is compiled inside the block, on any thread."""
    import jax.monitoring

    names = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
