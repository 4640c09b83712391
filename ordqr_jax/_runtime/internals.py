"""Every use of a private or experimental part of JAX or XLA. If one goes away, only speed is lost."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

# Our threads already fill the cores. XLA splitting each operation among them as well halves the speed.
_WHOLE_LOOPS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_CPU_OPTIONS: dict[str, Any] = _WHOLE_LOOPS | {"xla_cpu_prefer_vector_width": 512}
# XLA's older code generator compiles in half the time, and vectorises gradients that the newer one does not.
# The newer one runs a Gibbs sweep twice as fast, and the GHK simulator three times.
_OLDER_GENERATOR: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def compile_lowered(lowered: Lowered, platform: str, older_generator: bool = False) -> Compiled:
    """Compile with the options that suit the platform, or with fewer if XLA no longer knows them."""
    choices = [_CPU_OPTIONS | _OLDER_GENERATOR] * older_generator + [_CPU_OPTIONS]
    for options in choices if platform == "cpu" else []:
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


def jit_whole_loops(function: Callable, static_argnums: tuple[int, ...] = ()) -> Callable:
    """`jax.jit`, with no loop split among CPU threads, as a split loop is no longer vectorised."""
    plain = jax.jit(function, static_argnums=static_argnums)
    chosen = jax.jit(function, static_argnums=static_argnums, compiler_options=_WHOLE_LOOPS)

    def call(*arguments: Any) -> Any:
        nonlocal chosen
        with suppress(jax.errors.JaxRuntimeError):
            return chosen(*arguments)
        # XLA may no longer know the option. Any other error is raised again here.
        chosen = plain
        return plain(*arguments)

    return call


def has_started() -> bool:
    """Whether JAX has started its threads, or False if that cannot be told. Asking does not start them."""
    with suppress(ImportError, AttributeError):
        from jax._src import xla_bridge

        # `backends_are_initialized` takes a lock, which a fork may have copied while it was held.
        return bool(xla_bridge._backends)
    return False


def runtime_version(device: Any) -> str:
    """On a GPU, the version of CUDA and what the card can do."""
    version = getattr(getattr(device, "client", None), "platform_version", "")
    return f"{version} {getattr(device, 'compute_capability', '')}"


def to_bytes(program: Compiled) -> bytes | None:
    """The program, or None if it cannot be stored."""
    with suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        return pickle.dumps(serialize(program))
    return None


def from_bytes(stored: bytes, device: Any) -> Compiled | None:
    """The inverse of `to_bytes`, or None. Whatever goes wrong, compiling again is the remedy."""
    with suppress(Exception):
        from jax.experimental.serialize_executable import deserialize_and_load

        if device.platform == "cpu":
            _bind_lapack()
        program, inputs, outputs = pickle.loads(stored)
        return deserialize_and_load(program, inputs, outputs, execution_devices=[device])
    return None


@cache
def _bind_lapack() -> None:
    """jaxlib looks up LAPACK's routines when it first lowers a call to one. A loaded program skips that."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
